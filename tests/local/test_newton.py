"""Newton steps, and the choice between them and quasi-Newton ones."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import lcpg_model as lm
from benchmarks.models import engineering, equalities
from lcpg_model.linalg import patterns
from lcpg_model.linalg.kkt import system
from reproductions import qcqp
from tests.checks import assert_kkt, assert_solved, minimise, random_qcqp, solve, violation
from tests.local.test_equalities import DEGENERATE
from tests.local.test_promise import solve_and_check_the_path
from tests.problems.models import MODELS, NO_INTERIOR, QUICK, SMOOTH

pytestmark = pytest.mark.filterwarnings("ignore:::cvxpy")


@pytest.mark.parametrize("name", MODELS)
def test_known_values_are_reached_by_iterates_that_keep_the_promise(name):
    problem, value = MODELS[name]()
    run = solve_and_check_the_path if name in QUICK and name not in NO_INTERIOR else solve
    assert_solved(problem, run(problem, step="newton"), value)
    if name in SMOOTH:
        assert_kkt(problem)


@pytest.mark.parametrize("seed", range(6))
def test_convex_qcqps_with_l1_agree_with_clarabel(seed):
    (problem, x), (reference, y) = (
        random_qcqp(seed, shift=0, l1=3),
        random_qcqp(seed, shift=0, l1=3),
    )
    x.value = 10 * np.random.default_rng(seed).standard_normal(6)
    result = solve_and_check_the_path(problem, step="newton")
    assert result.solver == "NEWTON"
    assert_solved(problem, result, reference.solve(solver=cp.CLARABEL))
    assert ((x.value == 0) == (np.abs(y.value) < 1e-6)).all()
    for ours, theirs in zip(problem.constraints, reference.constraints):
        assert_allclose(ours.dual_value, theirs.dual_value, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    "term",
    [
        cp.norm1,
        cp.norm_inf,
        cp.norm,
        lambda r: cp.sum(cp.pos(r)) + cp.sum(cp.maximum(r, -2 * r, 0.1)),
        lambda r: cp.max(cp.norm_inf(cp.reshape(r, (4, 3), "C"), axis=1) + np.arange(4) / 9),
        lambda r: 9 * cp.sum(cp.norm(cp.reshape(r, (6, 2), "C"), axis=1)),  # most end on the kink
    ],
)
@pytest.mark.parametrize("place", ["objective", "constraint"])
def test_kinks_agree_with_clarabel(term, place):
    rng, x = np.random.default_rng(0), cp.Variable(14)
    kinked, smooth = (
        term(rng.normal(size=(12, 14)) @ x - rng.normal(size=12)),
        cp.sum_squares(x - 1),
    )
    problem = minimise(kinked + smooth) if place == "objective" else minimise(smooth, kinked <= 2)
    value = problem.solve(solver=cp.CLARABEL)
    result = solve(problem, step="newton", warm_start=False)
    assert_solved(problem, result, value)
    assert result.solver == "NEWTON"


@pytest.mark.parametrize("name", DEGENERATE)
def test_degenerate_rows(name):
    x, (rows, value) = cp.Variable(2), DEGENERATE[name]
    problem = minimise(cp.sum(x), *rows(x))
    assert_solved(problem, solve(problem, step="newton"), value)


@pytest.mark.parametrize("name", sorted(set(engineering.MODELS) - {"electrons", "rosenbrock"}))
def test_engineering_models(name):
    problem, value = engineering.MODELS[name]()
    result = solve(problem, max_iter=150)
    assert_solved(problem, result, value)
    assert result.solver == "NEWTON"


@pytest.mark.parametrize("is_rigid", [True, False])
def test_a_chain_of_a_thousand_links(is_rigid):
    problem, value = engineering.linked_chain(1000, is_rigid)
    assert_solved(problem, solve(problem, max_iter=100), value)


@pytest.mark.parametrize("name", equalities.MODELS)
def test_models_with_equalities(name):
    problem, value = equalities.MODELS[name]()
    result = lm.solve(problem)
    assert result.status == cp.OPTIMAL and violation(problem) <= 1e-6
    if "route" in name:  # The listed value is a local one, and a shorter way may be found.
        assert np.hypot(9, 8) < result.value <= value * (1 + 1e-4)
    elif "pool" not in name:
        assert result.value == pytest.approx(value, rel=1e-4, abs=1e-8)


@pytest.mark.parametrize("start", [None, -0.3, 3.0])
def test_the_objective_picks_the_piece(start):
    target = np.array([0.9, -0.2, 2.0, -3.0, 0.4])
    x = cp.Variable(5, value=None if start is None else start * np.sign(target))
    assert solve(minimise(cp.sum_squares(x - target), x**2 == 1)).status == cp.OPTIMAL
    assert_allclose(x.value, np.sign(target), atol=1e-6)


def test_restoration_escapes_the_example_of_waechter_and_biegler():
    x, slacks = cp.Variable(value=-2.0), cp.Variable(2, nonneg=True, value=[3.0, 1.0])
    problem = minimise(x, x**2 - slacks[0] == 1, x - slacks[1] == 0.5)
    assert_solved(problem, result := solve(problem), 1)
    assert result.solver == "NEWTON"


def steps(problem, **options):
    return next(
        line
        for line in lm.reformulate(problem, **options).explain().splitlines()
        if "First method:" in line
    )


def test_explain_says_which_steps_and_why():
    control = engineering.steering(20)[0]
    newton = "First method: Newton steps (interior point)"
    assert steps(control).startswith(f"{newton}, since the model has nonlinear equalities")
    assert "CLARABEL is to solve" in steps(control, solver="CLARABEL")
    dense = qcqp.build(qcqp.generate(300, False, 0, nonzeros_per_row=20))[0]
    assert "(adaptive) with quasi-Newton curvature, since data makes the Hessian" in steps(dense)
    assert steps(dense, step="newton").startswith(f"{newton}, as asked")
    assert steps(dense, step="fixed").startswith("First method: LCPG steps (fixed constants)")


def test_the_log_shows_a_change_of_step(capsys):
    rng, x = np.random.default_rng(0), cp.Variable(600)
    data = rng.normal(size=(700, 600)) @ np.diag(np.geomspace(1e-4, 1, 600))
    data = data @ np.linalg.qr(rng.normal(size=(600, 600)))[0]
    result = solve(minimise(cp.sum_squares(data @ x - 1)), verbose=True)
    log = capsys.readouterr().out
    change = log.index("Changing to Newton steps (interior point), since")
    assert log.index("First method: LCPG steps") < change < log.index("steps have cost as much")
    assert result.method == "LCPG steps (adaptive), then Newton steps (interior point)"


def test_a_named_solver_takes_the_exact_hessian_in_its_own_subproblems():
    problem, value = MODELS["hock_schittkowski_71"]()
    result = solve(problem, step="newton", solver="CLARABEL")
    assert_solved(problem, result, value)
    assert result.solver == "CLARABEL"


@pytest.mark.parametrize(
    "other", [{"levels": "harmonic"}, {"solver": "CONEX"}, {"algorithm": "lcspg"}]
)
def test_options_that_rule_newton_steps_out_are_refused(other):
    with pytest.raises(lm.OptionError, match="step='newton'"):
        solve(random_qcqp(0)[0], step="newton", **other)


@pytest.mark.parametrize("limit", [(patterns, "MOST_TERMS"), (system, "MOST_FACTOR_ENTRIES")])
def test_a_model_too_large_for_memory_takes_first_order_steps(limit, monkeypatch):
    monkeypatch.setattr(*limit, 100)
    x = cp.Variable(200, value=np.ones(200))
    problem = minimise(cp.sum_squares(cp.diff(x)) + cp.sum_squares(x - 2), cp.sum_squares(x) == 200)
    assert "too large" in steps(problem, step="newton")
    assert_solved(problem, result := solve(problem, step="newton"), 200)
    assert result.solver != "NEWTON"


def test_running_out_of_memory_in_a_factorisation_loses_nothing(monkeypatch):
    def fail(*_):
        raise MemoryError

    monkeypatch.setattr(system.KktSystem, "factor", fail)
    x = cp.Variable(200, value=np.ones(200))
    problem = minimise(cp.sum_squares(x - 2), cp.sum_squares(x) == 200)
    assert_solved(problem, solve(problem), 200)


def test_a_slow_model_that_is_too_large_to_factorise_changes_its_units(monkeypatch):
    monkeypatch.setattr(system, "MOST_FACTOR_ENTRIES", 100)
    rng, size = np.random.default_rng(0), 400
    data = sp.random_array(
        (8 * size, size), density=0.03, rng=rng, data_sampler=rng.standard_normal
    )
    plain, scaled = (
        solve(minimise(cp.sum(cp.logistic(data @ sp.diags_array(units) @ cp.Variable(size)))))
        for units in (np.ones(size), np.geomspace(1e-2, 1e3, size))
    )
    assert (scaled.status, scaled.value) == (cp.OPTIMAL, pytest.approx(plain.value, rel=1e-7))


def test_a_stiff_equation_is_not_taken_for_a_product_of_two_zeros():
    result = lm.solve(engineering.rocket(60)[0])
    assert result.status == cp.OPTIMAL and result.subproblems < 1.6 * result.iterations
