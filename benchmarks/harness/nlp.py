"""A smooth program given as code, and the callback solvers that take one.

The solvers are imported where they are used, so that a missing peer only skips its section.
"""

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import scipy.optimize
import scipy.sparse as sp

Array = np.ndarray


@dataclass(frozen=True)
class Nlp:
    """Minimise `objective` subject to `rows` and `linear @ x - offset`, each <= 0 or == 0.

    `equality` marks the equalities among the nonlinear rows, then among the linear ones.
    `hessian(x, weights)` is the dense Hessian of `weights @ [objective, *rows]`, or its leading
    `curved` rows and columns where the remaining variables enter linearly. `pattern`, if given, is
    nonzero wherever the Jacobian of `rows` may be, which lets IPOPT factorise a sparse matrix.
    """

    start: Array
    lower: Array
    upper: Array
    objective: Callable[[Array], float]
    gradient: Callable[[Array], Array]
    rows: Callable[[Array], Array]
    jacobian: Callable[[Array], Array]
    linear: sp.coo_array
    offset: Array
    equality: Array
    hessian: Callable[[Array, Array], Array] | None = None
    curved: int | None = None
    pattern: Array | None = None

    @property
    def nonlinear(self) -> int:
        """The number of nonlinear rows."""
        return self.equality.size - self.offset.size

    def all_rows(self, x: Array) -> Array:
        return np.concatenate([self.rows(x), self.linear @ x - self.offset])

    def all_jacobian(self, x: Array) -> Array:
        return np.vstack([self.jacobian(x), self.linear.toarray()])

    def violation(self, x: Array) -> float:
        """The largest violation of a row or bound; NaN where a row is undefined."""
        rows = self.all_rows(x)
        excess = [np.where(self.equality, abs(rows), rows), self.lower - x, x - self.upper]
        return float(np.concatenate(excess).max(initial=0.0))


def ipopt(nlp: Nlp) -> Array:
    """IPOPT's last point: with the exact Hessian where the program has one, else with L-BFGS."""
    import cyipopt

    n, m = nlp.start.size, nlp.nonlinear
    row, column = np.nonzero(np.ones((m, n)) if nlp.pattern is None else nlp.pattern)
    entries = slice(None) if nlp.pattern is None else row * n + column  # a slice copies nothing
    structure = np.r_[row, m + nlp.linear.row], np.r_[column, nlp.linear.col]
    oracles = SimpleNamespace(
        objective=nlp.objective,
        gradient=nlp.gradient,
        constraints=nlp.all_rows,
        jacobian=lambda x: np.r_[nlp.jacobian(x).ravel()[entries], nlp.linear.data],
        jacobianstructure=lambda: structure,
    )
    if (hessian := nlp.hessian) is not None:
        triangle = np.tril_indices(nlp.curved or n)
        oracles.hessianstructure = lambda: triangle
        oracles.hessian = lambda x, duals, scale: hessian(x, np.r_[scale, duals[:m]])[triangle]
    solver = cyipopt.Problem(
        n=n,
        m=nlp.equality.size,
        problem_obj=oracles,
        lb=nlp.lower,
        ub=nlp.upper,
        cl=np.where(nlp.equality, 0.0, -np.inf),
        cu=np.zeros(nlp.equality.size),
    )
    solver.add_option("print_level", 0)
    solver.add_option("sb", "yes")
    solver.add_option("hessian_approximation", "exact" if hessian else "limited-memory")
    # By default IPOPT relaxes bounds and accepts a violation of 1e-4, which our checks would fail.
    solver.add_option("bound_relax_factor", 0.0)
    solver.add_option("constr_viol_tol", 1e-7)
    return solver.solve(nlp.start)[0]


def slsqp(nlp: Nlp) -> Array:
    """SLSQP's last point. Its default tolerance and 100 iterations would stop it short."""
    constraints = [
        {
            "type": kind,
            "fun": lambda x, keep=keep: -nlp.all_rows(x)[keep],
            "jac": lambda x, keep=keep: -nlp.all_jacobian(x)[keep],
        }
        for kind, keep in (("eq", nlp.equality), ("ineq", ~nlp.equality))
        if keep.any()
    ]
    return scipy.optimize.minimize(
        nlp.objective,
        nlp.start,
        jac=nlp.gradient,
        method="SLSQP",
        bounds=scipy.optimize.Bounds(nlp.lower, nlp.upper),
        constraints=constraints,
        options={"maxiter": 1000, "ftol": 1e-9},
    ).x


def ccsaq(nlp: Nlp) -> Array:
    """The last point of NLopt's CCSAQ, which takes bounds and nonlinear inequalities only."""
    import nlopt

    if nlp.offset.size or nlp.equality.any():
        raise ValueError("CCSAQ takes neither equalities nor linear rows")

    def objective(x: Array, gradient: Array) -> float:
        if gradient.size:
            gradient[:] = nlp.gradient(x)
        return nlp.objective(x)

    def rows(values: Array, x: Array, jacobian: Array) -> None:
        if jacobian.size:
            jacobian[:] = nlp.jacobian(x)
        values[:] = nlp.rows(x)

    solver = nlopt.opt(nlopt.LD_CCSAQ, nlp.start.size)
    solver.set_min_objective(objective)
    solver.add_inequality_mconstraint(rows, np.full(nlp.nonlinear, 1e-8))
    solver.set_lower_bounds(nlp.lower)
    solver.set_upper_bounds(nlp.upper)
    solver.set_xtol_rel(1e-10)
    return solver.optimize(nlp.start)
