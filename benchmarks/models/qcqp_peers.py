"""Hand-written SciPy oracles for the paper's QCQP, and the peers that are timed on it."""

import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from benchmarks.harness.nlp import Array, Nlp, ccsaq, ipopt
from reproductions import qcqp

ACCURACY = 1e-5  # of the objective, relative to the reference
FEASIBILITY = 1e-6  # of each constraint, relative to its right-hand side


class Oracle:
    """The smooth parts of all twelve rows: the objective, ten constraints and the squared ball.

    The factors are stacked, and values and gradients at one point share one product.
    """

    def __init__(self, data: qcqp.Data) -> None:
        self.data = data
        self.stacked = sp.vstack(data.factors, format="csr")
        self.transposes = [factor.T for factor in data.factors]
        self.b = np.array(data.b)
        self.limits = np.r_[np.full(len(data.b) - 1, data.level), data.radius**2]
        self.point = np.full(data.n, np.nan)

    def _images(self, x: Array) -> Array:
        if not np.array_equal(x, self.point):
            self.point, self.images = x.copy(), (self.stacked @ x).reshape(self.b.shape)
        return self.images

    def values(self, x: Array) -> Array:
        images = self._images(x)
        squares = np.einsum("ij,ij->i", images, images) - self.data.shift * (x @ x)
        return np.r_[squares / 2 + self.b @ x, x @ x] - np.r_[0, self.limits]

    def gradients(self, x: Array, rows: slice = slice(None)) -> Array:
        images, index = self._images(x), range(len(self.b) + 1)[rows]
        shift = self.data.shift * x
        return np.array(
            [
                self.transposes[i] @ images[i] + self.b[i] - shift if i < len(self.b) else 2 * x
                for i in index
            ]
        )

    @cached_property
    def _grams(self) -> list[sp.csr_array]:
        return [sp.csr_array(factor.T @ factor) for factor in self.data.factors]

    def hessian(self, weights: Array) -> Array:
        """Dense, since at the paper's density and n >= 2000 the sum is about 90% full or more."""
        total = np.eye(self.data.n) * (2 * weights[-1] - self.data.shift * weights[:-1].sum())
        for weight, gram in zip(weights, self._grams):
            total += (weight * gram).toarray()
        return total

    def score(self, x: Array) -> tuple[float, float]:
        """The objective, l1 term included, and the largest relative violation."""
        values = self.values(x)
        return float(values[0] + abs(x).sum()), float(max(0, (values[1:] / self.limits).max()))


class Arrived(Exception):
    """Ends a peer's run from inside its oracle."""


@dataclass
class Trace:
    """(seconds, objective) at every feasible point that a method evaluated."""

    reference: float | None = None  # if known, the run ends on reaching it
    points: list[tuple[float, float]] = field(default_factory=list)
    began: float = field(default_factory=time.perf_counter)

    def add(self, objective: float, violation: float) -> None:
        if violation <= FEASIBILITY:
            self.points.append((time.perf_counter() - self.began, objective))
            if self.reference is not None and accurate(objective, self.reference):
                raise Arrived

    def arrival(self, reference: float) -> float | None:
        """When the method first had an accurate, feasible point."""
        return next((t for t, objective in self.points if accurate(objective, reference)), None)


def accurate(objective: float, reference: float) -> bool:
    return objective <= reference + ACCURACY * abs(reference)


def smooth_form(oracle: Oracle, watch: Callable[[float, float], None], exact: bool) -> Nlp:
    """The problem without its l1 term, in 2n variables, in the form that suits the solver.

    First-order solvers get x = p - q with p, q >= 0, which adds only bounds. With the exact Hessian
    that would double the dense block, so there the variables are x and t, with -t <= x <= t.
    """
    n = oracle.data.n
    identity = sp.eye_array(n)
    if exact:
        lift = sp.hstack([identity, sp.csr_array((n, n))], format="csr")
        linear = sp.block_array([[identity, -identity], [-identity, -identity]], format="coo")
        cost, lower = np.repeat([0.0, 1.0], n), np.full(2 * n, -np.inf)
    else:
        lift = sp.hstack([identity, -identity], format="csr")
        linear = sp.coo_array((0, 2 * n))
        cost, lower = np.ones(2 * n), np.zeros(2 * n)

    def objective(z: Array) -> float:
        watch(*oracle.score(lift @ z))
        return float(oracle.values(lift @ z)[0] + cost @ z)

    return Nlp(
        start=np.zeros(2 * n),
        lower=lower,
        upper=np.full(2 * n, np.inf),
        objective=objective,
        gradient=lambda z: oracle.gradients(lift @ z, slice(1))[0] @ lift + cost,
        rows=lambda z: oracle.values(lift @ z)[1:],
        jacobian=lambda z: oracle.gradients(lift @ z, slice(1, None)) @ lift,
        linear=linear,
        offset=np.zeros(linear.shape[0]),
        equality=np.zeros(oracle.limits.size + linear.shape[0], bool),
        hessian=(lambda z, weights: oracle.hessian(weights)) if exact else None,
        curved=n,
    )


CALLBACK_PEERS = {
    "IPOPT L-BFGS": (ipopt, False),
    "CCSAQ": (ccsaq, False),
    "IPOPT exact": (ipopt, True),
}


def run_callback_peer(name: str, data: qcqp.Data, reference: float | None = None) -> Trace:
    """Run until the reference is reached, or without one until the solver stops."""
    solver, exact = CALLBACK_PEERS[name]
    trace = Trace(reference)
    with contextlib.suppress(Arrived):
        solver(smooth_form(Oracle(data), trace.add, exact))
    return trace


# Loosest first. Only the run that turns out accurate enough is charged to the solver.
CONIC_PEERS = {
    "SCS": [{"eps": eps} for eps in (1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10, 1e-11)],
    "Clarabel": [
        {"tol_gap_abs": tol, "tol_gap_rel": tol, "tol_feas": tol} for tol in (1e-5, 1e-6, 1e-8)
    ],
}


def run_conic_peer(name: str, options: dict[str, float], data: qcqp.Data) -> Trace:
    """One solve through CVXPY. These solvers show no iterates, so only the answer is traced."""
    oracle, trace = Oracle(data), Trace()
    problem, x = qcqp.build(data)
    problem.solve(solver=name.upper(), **options)
    if x.value is not None:
        trace.add(*oracle.score(x.value))
    return trace
