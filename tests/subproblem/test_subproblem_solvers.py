"""Every subproblem solver against an independent Clarabel model, and against planted solutions."""

import tracemalloc
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp

from lcpg_model.errors import OptionError
from lcpg_model.linalg.arrays import largest
from lcpg_model.subproblem.conex.solver import ConEx
from lcpg_model.subproblem.conic.through_cvxpy import Conic
from lcpg_model.subproblem.data import Metric, Request, Subproblem
from lcpg_model.subproblem.interior.solver import InteriorPoint
from lcpg_model.subproblem.native.dual_newton import DualNewton
from tests.problems.subproblems import (
    METRICS,
    cold,
    degenerate_problem,
    hard_violation,
    infeasible_problem,
    packing_problem,
    penalised,
    planted_problem,
    random_metric,
    random_problem,
    reference_step,
    rescaled,
    total_objective,
    with_groups,
    with_rows,
    with_variable_units,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SOLVERS = {
    "NATIVE": DualNewton,
    "IPM": InteriorPoint,
    "CONEX": ConEx,
    "CLARABEL": lambda: Conic("CLARABEL"),
}
FORMS = {"NATIVE": METRICS[:3], "IPM": METRICS, "CONEX": METRICS[:1], "CLARABEL": METRICS}
OWN = ["NATIVE", "IPM", "CONEX"]


def cases(names, seeds):
    """Each solver with each seed, taking the metric forms that it accepts in turn."""
    listed = [(n, seed, FORMS[n][seed % len(FORMS[n])]) for n in names for seed in range(seeds)]
    return pytest.mark.parametrize(("name", "seed", "metric"), listed)


def solve(name, problem, request=None):
    solution = SOLVERS[name]().solve(problem, request or cold(problem))
    assert solution is not None
    assert solution.converged
    assert (solution.step >= problem.lower - problem.center).all()
    assert (solution.step <= problem.upper - problem.center).all()
    assert (solution.multipliers >= problem.multiplier_lower).all()
    assert (solution.multipliers <= problem.multiplier_upper).all()
    return solution


def assert_optimal(problem, solution, reference, violation=1e-8):
    best = total_objective(problem, reference)
    assert total_objective(problem, solution.step) == pytest.approx(best, rel=2e-6, abs=2e-6)
    assert hard_violation(problem, solution.step) <= violation


def dual_value(problem, multipliers):
    step = reference_step(problem, multipliers)
    energy = step @ (problem.metric @ step)
    return problem.objective(step) + energy / 2 + multipliers @ problem.rows(step)


@cache
def solved(generator, seed, metric):
    problem = generator(seed, metric=metric)
    return problem, reference_step(problem)


@pytest.mark.parametrize("generator", [random_problem, degenerate_problem])
@cases(SOLVERS, 10)
def test_step_and_multipliers_match_clarabel(name, seed, metric, generator):
    problem, reference = solved(generator, seed, metric)
    solution = solve(name, problem)
    assert_optimal(problem, solution, reference, 1e-6 if name == "CLARABEL" else 1e-8)
    best = total_objective(problem, reference)
    assert dual_value(problem, solution.multipliers) == pytest.approx(best, rel=1e-5, abs=1e-5)


@cases(SOLVERS, len(METRICS))
def test_infeasible_problem_has_no_solution(name, seed, metric):
    problem = infeasible_problem(seed, metric=metric)
    assert SOLVERS[name]().solve(problem, cold(problem)) is None


@pytest.mark.parametrize("name", SOLVERS)
def test_violated_constant_row_has_no_solution(name):
    problem = with_rows(random_problem(0, 4, 3, "scalar"), np.zeros((1, 4)), [0.5])
    assert SOLVERS[name]().solve(problem, cold(problem)) is None


@cases(SOLVERS, 4)
def test_no_rows(name, seed, metric):
    problem = random_problem(seed, rows=0, metric=metric, box=seed < 3, l1=seed < 2)
    assert_optimal(problem, solve(name, problem), reference_step(problem))


@pytest.mark.parametrize("name", SOLVERS)
def test_every_variable_fixed(name):
    problem = penalised(random_problem(1, 5, 4, "scalar"), 2.0)
    problem = replace(problem, lower=problem.center + 1, upper=problem.center + 1)
    solution = solve(name, problem)
    assert solution.step == pytest.approx(np.ones(5))
    rows = problem.rows(solution.step)
    limits = np.where(rows > 0, problem.multiplier_upper, problem.multiplier_lower)
    assert solution.multipliers == pytest.approx(limits, abs=1e-5)


@cases(OWN, 5)
def test_center_outside_the_bounds(name, seed, metric):
    problem = penalised(random_problem(seed, metric=metric, l1=True, row_l1=True, box=True), 3.0)
    problem = replace(problem, lower=problem.lower + 1, upper=problem.upper + 1)
    assert_optimal(problem, solve(name, problem), reference_step(problem))


@cases(OWN, 6)
def test_units_do_not_change_the_step(name, seed, metric):
    rng = np.random.default_rng(seed)
    problem = (random_problem, degenerate_problem)[seed % 2](seed, metric=metric)
    objective, variables = 10 ** rng.uniform(-8, 8, 2)
    scaled = rescaled(problem, objective, 10 ** rng.uniform(-8, 8, problem.values.size), variables)
    step = solve(name, scaled, cold(scaled, step_size=variables * 10 ** rng.uniform(-4, 4))).step
    assert step / variables == pytest.approx(solve("IPM", problem).step, abs=1e-5)


@cases(["NATIVE", "IPM"], 16)
def test_tiny_step_is_accurate_relative_to_its_size(name, seed, metric):
    problem, exact = planted_problem(seed, 1e-9, metric=metric)
    solution = solve(name, problem, cold(problem, step_size=10.0 ** (-13 + seed % 9)))
    assert largest(solution.step - exact) <= 1e-4 * 1e-9
    assert hard_violation(problem, solution.step) <= 1e-13


@cases(OWN, 8)
def test_zeros_are_exact(name, seed, metric):
    problem, exact = planted_problem(seed, 0.01, size=25, rows=8, metric=metric, box=True, l1=True)
    solution = solve(name, problem)
    assert (exact == 0).any()
    assert not solution.step[exact == 0].any()
    assert not solution.multipliers[problem.rows(exact) < -0.01].any()


@cases(OWN, 6)
def test_warm_start_saves_iterations(name, seed, metric):
    features = {"box": False, "row_l1": False, "entries": 5}
    problem, _ = planted_problem(seed, 1e-4, size=25, rows=20, metric=metric, **features)
    first = solve(name, problem, cold(problem, step_size=1e-4))
    again = solve(name, problem, Request(first.multipliers, step_size=1e-4))
    assert again.iterations <= min(first.iterations, 5)


@pytest.mark.parametrize("name", ["IPM", "CONEX"])
def test_accuracy_is_met_and_stops_early(name):
    loose = exact = 0
    for seed in range(6):
        problem, reference = solved(random_problem, seed, "scalar")
        solution = solve(name, problem, cold(problem, accuracy=1e-2))
        assert total_objective(problem, solution.step) <= total_objective(problem, reference) + 1e-2
        assert hard_violation(problem, solution.step) <= 1e-2
        loose, exact = loose + solution.iterations, exact + solve(name, problem).iterations
    assert loose < 0.9 * exact


@pytest.mark.parametrize("solver", [InteriorPoint, ConEx])
def test_iteration_limit(solver):
    problem = degenerate_problem(3, size=20, rows=30, metric="scalar")
    for limit in (1, 2, 5):
        solution = solver(max_iter=limit).solve(problem, cold(problem))
        assert solution is None or (not solution.converged and solution.iterations <= limit)


@pytest.mark.parametrize("solver", [InteriorPoint, ConEx])
@pytest.mark.parametrize("field", ["gradient", "values"])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_non_finite_data_gives_no_solution(solver, field, bad):
    problem = random_problem(2, 6, 4, "scalar", box=False)
    problem = replace(problem, **{field: np.append(bad, getattr(problem, field)[1:])})
    assert solver().solve(problem, cold(problem)) is None


@pytest.mark.parametrize(
    ("solver", "option", "value"),
    [(s, "max_iter", value) for s in (InteriorPoint, ConEx) for value in (0, 2.5, "9", True)]
    + [(ConEx, "dual_bound", value) for value in (0, -1.0, np.nan, "9")],
)
def test_bad_option_is_named(solver, option, value):
    with pytest.raises(OptionError, match=option):
        solver(**{option: value})


class TestInteriorPoint:
    @pytest.mark.parametrize("seed", range(6))
    def test_each_variable_in_its_own_units(self, seed):
        problem = (random_problem, degenerate_problem)[seed % 2](seed, curved=False)
        units = 10 ** np.random.default_rng(seed).uniform(-8, 8, problem.center.size)
        step = solve("IPM", with_variable_units(problem, units)).step
        assert step / units == pytest.approx(solve("IPM", problem).step, abs=1e-5)

    @pytest.mark.parametrize("seed", range(6))
    def test_huge_penalties_are_exact(self, seed):
        problem = (random_problem, degenerate_problem)[seed % 2](seed, penalties=False)
        step = solve("IPM", penalised(problem, 1e10)).step
        assert step == pytest.approx(solve("IPM", problem).step, abs=1e-5)

    @pytest.mark.parametrize("seed", range(6))
    def test_ill_conditioned_metric(self, seed):
        problem = degenerate_problem(seed)
        metric = random_metric(np.random.default_rng(seed), problem.center.size, "dense", 1e12)
        lower, upper = problem.center - 1, problem.center + 1
        problem = replace(problem, metric=metric, lower=lower, upper=upper)
        assert_optimal(problem, solve("IPM", problem), reference_step(problem), 1e-12)

    @pytest.mark.parametrize("seed", range(6))
    def test_step_far_beyond_the_hint(self, seed):
        problem = random_problem(seed, rows=6, size=20, box=False, curved=False, row_l1=True)
        problem = replace(problem, metric=problem.metric.times(1e-4))
        step = solve("IPM", problem, cold(problem, step_size=1e-2)).step
        hinted = solve("IPM", problem, cold(problem, step_size=largest(step))).step
        assert largest(step) > 100
        assert largest(step - hinted) <= 1e-6 * largest(step)

    @pytest.mark.parametrize("equalities", [False, True])
    @pytest.mark.parametrize("seed", range(4))
    def test_rows_that_disagree_by_rounding(self, seed, equalities):
        problem, exact = planted_problem(seed, 1e-9, size=12, rows=4, box=False)
        row = np.random.default_rng(seed).normal(size=12)
        values = np.array([-1, 1]) * (row @ exact) + 1e-16
        problem = with_rows(problem, np.array([row, -row]), values, equalities)
        solution = solve("IPM", problem, cold(problem, step_size=1e-9))
        assert largest(solution.step - exact) <= 1e-3 * 1e-9

    @pytest.mark.parametrize(
        ("circles", "metric", "scale"),
        [(60, "low rank", 1e-3), (60, "low rank", 1e-10), (200, "scalar", 1e-6)],
    )
    def test_nearly_linear_packing(self, circles, metric, scale):
        problem = packing_problem(0, circles, metric, scale)
        problem = problem.restricted(np.argsort(-problem.values)[: 5 * circles])
        assert_optimal(problem, solve("IPM", problem), reference_step(problem), 1e-13)

    @pytest.mark.parametrize("local", [False, True])
    @pytest.mark.parametrize("row_l1", [False, True])
    @pytest.mark.parametrize(
        ("size", "rows", "entries", "metric"),
        [
            (400, 6, None, "low rank"),
            (400, 6, None, "sparse"),
            (400, 300, 2, "sparse"),
            (400, 500, 3, "low rank"),
            (110, 400, 5, "low rank"),
            (110, 30, None, "dense"),
        ],
    )
    def test_each_shape(self, size, rows, entries, metric, row_l1, local):
        features = {"row_l1": row_l1, "local": local, "curved": True, "equalities": True}
        problem, exact = planted_problem(
            size + rows, 0.01, size=size, rows=rows, entries=entries, metric=metric, **features
        )
        row = np.ones((1, size))  # a dense row must not fill the sparse factor
        problem = with_rows(problem, row, -row @ exact, equalities=True)
        assert largest(solve("IPM", problem).step - exact) <= 1e-7

    @pytest.mark.parametrize("seed", range(6, 20))
    def test_l1_terms_do_not_hide_infeasibility(self, seed):
        problem = infeasible_problem(seed, l1=True)
        assert InteriorPoint().solve(problem, cold(problem)) is None

    def test_unsorted_rows_are_left_as_they_are(self):
        problem = random_problem(3, 12, 8, entries=3, row_l1=True, curved=False)
        problem = with_variable_units(problem, np.ones(12))
        before = problem.jacobian.copy()
        solve("IPM", problem)
        assert np.array_equal(problem.jacobian.indices, before.indices)

    def test_inactive_rows_have_no_multiplier_under_a_large_ill_conditioned_metric(self):
        problem = degenerate_problem(1, size=150, rows=100)
        metric = random_metric(np.random.default_rng(1), 150, "dense", 1e10)
        problem = replace(
            problem, metric=metric, lower=problem.center - 1, upper=problem.center + 1
        )
        solution = solve("IPM", problem)
        inactive = (problem.rows(solution.step) < -1e-3) & (problem.multiplier_lower == 0)
        assert inactive.any()
        assert not solution.multipliers[inactive].any()

    def test_large_banded_problem(self):
        problem, exact = planted_problem(
            0, 0.01, size=10_000, rows=10_000, entries=3, metric="sparse", local=True, curved=True
        )
        assert largest(solve("IPM", problem).step - exact) <= 1e-6

    def test_memory_is_linear_in_the_size(self):
        problem, exact = planted_problem(0, 0.01, size=10_000, rows=10, metric="low rank")
        tracemalloc.start()
        try:
            solution = solve("IPM", problem)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
        assert largest(solution.step - exact) <= 1e-6
        assert peak < 400 * problem.center.nbytes


class TestGroups:
    @pytest.mark.parametrize("name", ["CONEX", "CLARABEL"])
    @pytest.mark.parametrize("seed", range(6))
    def test_groups_with_boxes_and_l1_match_clarabel(self, name, seed):
        problem = with_groups(random_problem(seed, 20, metric="scalar"), seed)
        assert_optimal(problem, solve(name, problem), reference_step(problem), 1e-6)

    def test_weak_group_is_exactly_zero(self):
        problem = with_groups(random_problem(0, 20, 0, "scalar", box=False), 0)
        (term,) = problem.prox_terms
        heavy = replace(term, weights=sp.csr_array(np.array([[1e3, 0.1, 1e3, 0.1, 0]])))
        x = problem.center + solve("CONEX", replace(problem, prox_terms=(heavy,))).step
        assert list(x[term.groups].any(axis=1)) == [False, True, False, True, True]

    def test_repeated_groups_are_merged(self):
        problem = with_groups(random_problem(1, 20, 5, "scalar"), 1)
        half = replace(problem.prox_terms[0], weights=problem.prox_terms[0].weights / 2)
        step = solve("CONEX", replace(problem, prox_terms=(half, half))).step
        assert step == pytest.approx(solve("CONEX", problem).step, abs=1e-8)

    def test_what_has_no_exact_prox_is_refused(self):
        plain = random_problem(1, 20, 5, "scalar")
        (term,), (other,) = with_groups(plain, 1).prox_terms, with_groups(plain, 2).prox_terms
        for problem, reason in [
            (replace(plain, prox_terms=(term, other)), "disjoint"),
            (replace(plain, prox_terms=(replace(term, groups=None),)), "disjoint"),
            (random_problem(1, 20, 5, "low rank"), "metric"),
        ]:
            assert reason in ConEx.refusal(problem)
            assert ConEx().solve(problem, cold(problem)) is None


class TestDualBound:
    # minimise -3 d + d^2 / 2 with d <= 1: the step is 1 and the multiplier 2.
    problem = Subproblem(
        center=np.zeros(1),
        gradient=np.array([-3.0]),
        metric=Metric(1.0),
        lower=np.array([-np.inf]),
        upper=np.array([np.inf]),
        values=np.array([-1.0]),
        jacobian=np.ones((1, 1)),
        curvature=np.zeros(1),
        multiplier_lower=np.zeros(1),
        multiplier_upper=np.array([np.inf]),
    )

    @pytest.mark.parametrize("bound", [None, 2.5, 1e12])
    def test_any_valid_bound_gives_the_answer(self, bound):
        solution = solve("CONEX", self.problem, cold(self.problem, dual_bound=bound))
        assert solution.multipliers == pytest.approx([2])
        assert solution.iterations <= 100

    def test_option_overrides_the_request(self):
        request = cold(self.problem, dual_bound=1.0)
        assert ConEx(dual_bound=5).solve(self.problem, request).converged

    def test_too_small_a_bound_is_not_called_converged(self):
        solution = ConEx(dual_bound=1).solve(self.problem, cold(self.problem))
        assert not solution.converged
        assert solution.multipliers == pytest.approx([1])
        assert solution.iterations <= 100
