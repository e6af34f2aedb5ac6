"""What a user can inspect: the reformulation, the log and the result."""

import cvxpy as cp
import numpy as np
import pytest

import lcpg_model as lm
from tests.checks import minimise, random_qcqp, solve, violation
from tests.problems.models import MODELS

pytestmark = pytest.mark.filterwarnings("ignore:::cvxpy")


@pytest.mark.parametrize("name", MODELS)
def test_every_model_is_explained_and_has_a_convex_subproblem(name):
    problem, _ = MODELS[name]()
    unset = [v for v in problem.variables() if v.value is None]
    assert lm.is_lcpg(problem)
    reformulation = lm.reformulate(problem)
    assert "objective" in reformulation.explain().lower()
    subproblem = reformulation.subproblem()
    assert all(v.value is None for v in unset)
    assert subproblem.is_dcp()
    subproblem.solve(solver=cp.CLARABEL)
    assert subproblem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
    assert all(np.isfinite(v.value).all() for v in problem.variables())


@pytest.mark.parametrize("seed", range(3))
def test_with_fixed_constants_each_subproblem_is_a_feasible_descent_step(seed):
    problem, x = random_qcqp(seed)
    x.value = np.zeros(6)
    reformulation = lm.reformulate(problem, step="fixed")
    for _ in range(3):
        before = problem.objective.value
        bound = reformulation.subproblem().solve(solver=cp.CLARABEL)
        assert problem.objective.value - 1e-6 <= bound < before
        assert violation(problem) == 0


@pytest.mark.parametrize("seed", range(3))
def test_the_default_subproblem_points_downhill(seed):
    problem, x = random_qcqp(seed)
    x.value = np.zeros(6)
    lm.reformulate(problem).subproblem().solve(solver=cp.CLARABEL)
    x.value = 0.01 * x.value
    assert problem.objective.value < 0 and violation(problem) == 0


def test_explain_follows_the_markers():
    x = cp.Variable(2, name="x")

    def explained(marker):
        return lm.reformulate(minimise(marker(cp.log_sum_exp(x)) - cp.sum_squares(x))).explain()

    assert "CLARABEL" in explained(lm.prox) or "MOSEK" in explained(lm.prox)
    assert "chi  + prox(log_sum_exp(x))" in explained(lm.prox)
    assert "f    + smooth(log_sum_exp(x))" in explained(lm.smooth)


def test_explain_states_the_weaker_guarantee_of_a_kink_inside_a_smooth_function():
    x = cp.Variable()
    assert "subgradient" in lm.reformulate(minimise(cp.nlp.sin(cp.abs(x)))).explain()


def test_is_lcpg_is_false_where_reformulate_raises():
    problem = minimise(cp.ceil(cp.Variable()))
    assert not lm.is_lcpg(problem)
    with pytest.raises(lm.ModelError, match="ceil"):
        lm.reformulate(problem)


def test_only_verbose_prints(capsys):
    solve(random_qcqp(0)[0])
    assert capsys.readouterr() == ("", "")
    result = solve(random_qcqp(0)[0], verbose=True, best_of=2)
    log = capsys.readouterr().out
    assert all(words in log for words in ("objective", "Start 2 of 2", repr(result)))


@pytest.mark.parametrize("solver", ["NATIVE", "CLARABEL"])
def test_the_result_and_solver_stats_describe_the_run(solver):
    problem, _ = random_qcqp(0)
    result = solve(problem, solver=solver)
    assert result.solver == solver and solver in repr(result) and result.message in repr(result)
    assert problem.solver_stats.num_iters == result.iterations == len(result.history) - 1
    assert problem.solver_stats.solve_time == result.solve_time
    assert result.history[-1].objective == result.value
    assert max(vars(result.kkt).values()) <= 1e-6
    assert result.evaluations >= result.gradients >= result.iterations


def test_cvxpys_own_solve_still_works_afterwards():
    problem, _ = random_qcqp(0, shift=0)
    value = problem.solve(method="lcpg")
    assert problem.solve(solver=cp.CLARABEL) == pytest.approx(value, rel=1e-5)
