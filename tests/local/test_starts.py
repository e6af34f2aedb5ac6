"""Any start will do, runs repeat, and a second solve builds on the first."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lcpg_model as lm
from lcpg_model.frontend.compiled import Compiled
from lcpg_model.local.request import Cutoff
from tests.checks import (
    SOLVERS,
    assert_solved,
    maximise,
    minimise,
    random_qcqp,
    rescaled,
    scalars,
    solve,
)
from tests.problems.models import MODELS

pytestmark = pytest.mark.filterwarnings("ignore:::cvxpy")

STARTS = {
    "local maximum": ("double_well", [0, 0, 0]),
    "saddle": ("double_well", [1, 0, np.sqrt(3)]),
    "far away": ("double_well", [1e6, -1e6, 1e6]),
    "greatest on the boundary": ("indefinite_quad_form", [0.5**0.5, 0.5**0.5]),
    "on the boundary": ("indefinite_quad_form", [1, 0]),
    "far outside": ("indefinite_quad_form", [1e5, 1e5]),
    "middle eigenvector": ("unit_sphere_quadratic", [0.5**0.5, 0.5**0.5, 0]),
    "top eigenvector": ("rayleigh_quotient", [0, 0, 1]),
    "zero over zero": ("rayleigh_quotient", [0, 0, 0]),
    "corner of the cube": ("outside_a_cube", [2, 2, 2]),
    "edge of the cube": ("outside_a_cube", [2, -2, 0]),
    "kink of the norm": ("range_residual", [0, 0]),
    "outside sqrt's domain": ("concave_cost_near_domain_edge", [-3, -50]),
    "on sqrt's edge": ("concave_cost_near_domain_edge", [0, 0]),
    "outside entr's domain": ("entropy_on_a_simplex", [-1, 2, 0, 0]),
    "greatest entropy": ("least_entropy", [1 / 3, 1 / 3, 1 / 3]),
    "indefinite under log_det": ("gaussian_likelihood", -np.eye(3)),
    "where the blackbox is NaN": ("blackbox_with_a_hole", [1.5, 0]),
    "below a three-way tie": ("maximum_equality", [-0.4, -0.3, 0.8]),
    "wrong branch of a hyperbola": ("blackbox_constraints", [-20, -24]),
    "far side of the circle": ("opposed_inequalities", [0.6, 0.8]),
}


@pytest.mark.parametrize(
    ("start", "solver"),
    [(start, None) for start in STARTS]
    + [(start, "CLARABEL") for start in ("saddle", "on sqrt's edge", "far side of the circle")],
)
def test_an_awkward_start(start, solver):
    name, point = STARTS[start]
    problem, value = MODELS[name]()
    problem.variables()[0].value = np.array(point, dtype=float)
    assert_solved(problem, solve(problem, solver=solver), value)


@pytest.mark.parametrize(
    ("name", "point"),
    [
        ("double_well", [-12, -73, 54]),
        ("double_well", [900, -700, 500]),
        ("outside_a_cube", [-24, -22, -15]),
        ("sqrt_on_its_edge", [2, 18]),
    ],
)
def test_a_steep_start_does_not_loosen_the_test_of_a_small_objective(name, point):
    problem, value = MODELS[name]()
    problem.variables()[0].value = np.array(point, dtype=float)
    result = solve(rescaled(problem, objective=1e-6))
    assert (result.status, 1e6 * result.value) == (cp.OPTIMAL, pytest.approx(value, rel=1e-4))


@pytest.mark.parametrize("solver", SOLVERS)
def test_slopes_near_overflow_raise_nothing(solver):
    problem, _ = MODELS["exponential_fit"]()
    size, rate = problem.variables()
    size.value, rate.value = 75.0, -49.0
    start = problem.objective.value
    assert solve(problem, solver=solver, max_iter=20).value <= start


def test_a_start_where_a_slack_row_overflows():
    problem, value = MODELS["concave_cost_near_domain_edge"]()
    problem.variables()[0].value = np.full(2, 800.0)
    assert_solved(problem, solve(problem, max_iter=1000), value)


def test_a_partial_start_picks_the_basin():
    for sign in (-1, 1):
        x, y = scalars(2)
        x.value = 3.0 * sign
        problem = minimise((x**2 - 4) ** 2 + (y - x) ** 2 + 1)
        assert_solved(problem, solve(problem), 1)
        assert y.value == pytest.approx(2 * sign, abs=1e-3)


def test_a_flat_inflection_is_no_answer():
    x = cp.Variable(value=0.0)
    problem = minimise(x * x * x, x >= -1)
    assert_solved(problem, solve(problem), -1)


def test_a_saddle_with_one_falling_direction_in_many_is_left():
    x, weights = cp.Variable(40), np.r_[np.ones(39), -0.1]
    problem = minimise(weights @ cp.square(x), cp.sum_squares(x) <= 10)
    assert_solved(problem, solve(problem), -1)


def tilted_well(start):
    x = cp.Variable(value=start)
    return minimise((x**2 - 1) ** 2 + 0.3 * x), x


def test_best_of_finds_the_deeper_well():
    problem, x = tilted_well(1.0)
    local = solve(problem).value
    assert x.value > 0
    assert solve(problem, best_of=12).value < local - 0.5
    assert x.value < 0


def test_best_of_draws_within_sample_bounds():
    x, starts = cp.Variable(2), []
    x.sample_bounds = (50, 60)

    def watch(it):
        if it.iteration == 0:
            starts.append(it.value(x))

    # The value must not be the least that intervals allow, or the starts would end there.
    solve(minimise(cp.sum(cp.nlp.cos(x) + cp.nlp.sin(x))), best_of=5, callback=watch)
    assert len(np.unique(starts, axis=0)) == 5
    assert np.min(starts) >= 50 and np.max(starts) <= 60


def test_runs_repeat_and_leave_numpys_generator_alone():
    before, points = np.random.get_state()[1].copy(), []
    for _ in range(2):
        problem, x = random_qcqp(1)
        solve(problem, best_of=3)
        points.append(x.value)
    assert_array_equal(*points)
    assert_array_equal(np.random.get_state()[1], before)


@pytest.mark.parametrize(
    "name", ["keep_out_waypoint", "hock_schittkowski_71", "sqrt_on_its_edge", "complementarity"]
)
def test_solving_twice_keeps_the_answer(name):
    problem, value = MODELS[name]()
    first = solve(problem)
    second = solve(problem)
    assert_solved(problem, second, value)
    assert second.iterations <= first.iterations


@pytest.mark.parametrize("solver", SOLVERS)
def test_new_parameter_values_compile_nothing(solver, monkeypatch):
    x, target = cp.Variable(2), cp.Parameter(2, value=np.array([0.3, 0.4]))
    radius, weight = cp.Parameter(nonneg=True, value=1.0), cp.Parameter(value=1.0)
    problem = minimise(weight * cp.sum_squares(x - target), cp.sum_squares(x) >= radius**2)
    assert_solved(problem, solve(problem, solver=solver), 0.25)
    monkeypatch.setattr(Compiled, "__init__", lambda *_, **__: pytest.fail("compiled again"))
    for radius.value, weight.value, target.value in [(3.0, 2.0, [0, 1]), (2, 0.5, [-0.6, 0.8])]:
        value = weight.value * (radius.value - 1) ** 2
        assert_solved(problem, solve(problem, solver=solver), value)
        assert_allclose(x.value, radius.value * target.value, atol=1e-3)


def test_a_parameter_may_flip_a_terms_curvature():
    x, weight = cp.Variable(2, bounds=[-1, 1]), cp.Parameter()
    problem = minimise(weight * cp.norm1(x) + 3)
    for weight.value, value in [(1.0, 3), (-1.0, 1), (0.0, 3), (2.0, 3)]:
        assert_solved(problem, solve(problem), value)


def test_parameters_in_matrices_and_bounds_are_read_again():
    matrix, upper = cp.Parameter((2, 2), symmetric=True), cp.Parameter()
    x = cp.Variable(2, bounds=[0, upper])
    problem = minimise(cp.quad_form(x, matrix))
    for matrix.value, upper.value, value in [(-np.eye(2), 1.0, -2), (np.diag([1, -3]), 2.0, -12)]:
        assert_solved(problem, solve(problem), value)


def test_a_problem_recovers_from_infeasible_parameter_values():
    x, least = cp.Variable(2), cp.Parameter(value=9.0)
    problem = minimise(cp.sum_squares(x), x[0] * x[1] >= least, cp.abs(x) <= 2)
    assert solve(problem).status == cp.INFEASIBLE_INACCURATE
    least.value = 1.0
    assert_solved(problem, solve(problem), 2)


def test_warm_start_false_ignores_the_values():
    problem, x = tilted_well(1.0)
    solve(problem, warm_start=False)
    assert x.value < 0


def test_a_model_defined_nowhere_is_not_called_solved():
    x = cp.Variable()
    with pytest.raises(lm.ModelError, match="not finite"):
        solve(maximise(lm.blackbox(lambda v: (np.nan, np.nan), x)))


@pytest.mark.parametrize(("step", "unit"), [("adaptive", 1e-4), ("newton", 1.0)])
def test_starts_that_would_repeat_a_minimum_end_early_and_lose_no_other(step, unit, monkeypatch):
    def run():
        x = cp.Variable(3, bounds=[-2 * unit, 2 * unit])
        z = x / unit
        wells = cp.sum((z**2 - 1) ** 2) + np.array([0.01, -0.02, 0.03]) @ z
        return solve(minimise(wells), best_of=40, step=step), np.sign(x.value)

    short, signs = run()
    monkeypatch.setattr("lcpg_model.routes.steps.Cutoff", lambda *known: Cutoff())
    whole, _ = run()
    assert short.status == cp.OPTIMAL and signs.tolist() == [-1, 1, -1]
    assert short.value == pytest.approx(whole.value) and short.gradients < 0.85 * whole.gradients
