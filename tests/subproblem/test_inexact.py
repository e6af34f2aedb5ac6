"""Inexact solves and the named subproblem solvers, end to end against Clarabel."""

import cvxpy as cp
import numpy as np
import pytest

import lcpg_model as lm
from reproductions import qcqp

DATA = qcqp.generate(30, convex=True, seed=0, nonzeros_per_row=3)


@pytest.mark.parametrize(
    "options",
    [
        {"solver": "IPM"},
        {"solver": "CONEX", "tol": 1e-4},
        {"solver": "CONEX", "tol": 1e-4, "solver_opts": {"dual_bound": 50}},
        *({"solver": name, "inexact": True} for name in ("NATIVE", "IPM", "CLARABEL")),
    ],
    ids=lambda options: "-".join(map(str, options.values())),
)
def test_the_papers_qcqp(options):
    (problem, x), points = qcqp.build(DATA), []
    result = lm.solve(problem, callback=lambda it: points.append(it.value(x)), **options)
    assert (result.status, result.solver) == (cp.OPTIMAL, options["solver"])
    for x.value in points:
        assert max(constraint.expr.value for constraint in problem.constraints) <= 0
    assert np.all(np.diff([record.objective for record in result.history]) <= 0)
    duals = np.hstack([constraint.dual_value for constraint in problem.constraints])
    assert result.value == pytest.approx(problem.solve(solver="CLARABEL"), rel=1e-4)
    assert duals == pytest.approx(np.hstack([c.dual_value for c in problem.constraints]), abs=1e-2)


def group_lasso(constrained):
    rng, x = np.random.default_rng(0), cp.Variable(6)
    loss = cp.sum_squares(rng.standard_normal((15, 6)) @ x - rng.standard_normal(15))
    groups = cp.norm(x[:3]) + cp.norm(x[3:])
    if constrained:
        return cp.Problem(cp.Minimize(loss), [groups <= 0.3])
    return cp.Problem(cp.Minimize(loss + 4 * groups), [cp.sum_squares(x) <= 0.05])


@pytest.mark.parametrize("constrained", [False, True])
def test_conex_takes_groups(constrained):
    problem = group_lasso(constrained)
    found = problem.solve(method="lcpg", solver="CONEX", tol=1e-4)
    assert problem.status == cp.OPTIMAL
    assert found == pytest.approx(problem.solve(solver="CLARABEL"), rel=1e-4)


@pytest.mark.parametrize("solver", ["NATIVE", "IPM"])
def test_other_solvers_refuse_groups(solver):
    with pytest.raises(lm.OptionError, match=f"{solver}.* cannot keep .*norm"):
        lm.solve(group_lasso(False), solver=solver)


@pytest.mark.parametrize("solver", ["NATIVE", "IPM", "CONEX", "OSQP"])
def test_a_cone_is_refused(solver):
    x = cp.Variable((2, 2), symmetric=True)
    with pytest.raises(lm.OptionError, match=f"{solver}.* cannot"):
        lm.solve(cp.Problem(cp.Minimize(cp.sum_squares(x + 1)), [x >> x[0, 0] - 1]), solver=solver)
    assert x.value is None
