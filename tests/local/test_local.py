"""A local solve is a function of its arguments, and changes none of them."""

import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import astuple, replace
from itertools import count
from types import SimpleNamespace
from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import lcpg_model as lm
from lcpg_model.control import limits
from lcpg_model.control.endings import Ending
from lcpg_model.frontend.compiled import Compiled
from lcpg_model.linalg.kkt import sparse
from lcpg_model.linalg.kkt.system import KktSystem
from lcpg_model.local import strategy
from lcpg_model.local.request import Cutoff, Effort, Start
from lcpg_model.model.bounds import Bounds
from lcpg_model.model.derivatives import SecondOrder
from lcpg_model.model.model import Model
from lcpg_model.sensitivity.solution import Derivative, PrimalDual
from tests.checks import minimise
from tests.problems import parametric
from tests.problems.parametric import ROUTES, TARGET, Call

every_route = pytest.mark.parametrize("build", ROUTES)
STEPS = pytest.mark.parametrize("options", [{"step": "newton"}, {"inexact": True}], ids=str)


def call_of(build):
    problem, options = build()
    return problem, Call.of(problem, **options)


def arrays_in(value, seen):
    """Those that the package's objects hold, however deep."""
    if id(value) in seen:
        return
    seen[id(value)] = value
    is_ours = type(value).__module__.startswith("lcpg_model") and not isinstance(value, type)
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, tuple | list | dict):
        for part in value.values() if isinstance(value, dict) else value:
            yield from arrays_in(part, seen)
    elif is_ours or sp.issparse(value):
        slots = [getattr(value, name, None) for name in getattr(value, "__slots__", ())]
        yield from arrays_in([*getattr(value, "__dict__", {}).values(), *slots], seen)


def bits(outcome):
    """All of it but the times."""
    iterate = outcome.iterate
    arrays = [array.tobytes() for array in arrays_in([iterate.x, iterate.duals], {})]
    history = repr([replace(record, time=0.0) for record in outcome.history])
    return outcome.ending, arrays, iterate.objective, astuple(outcome.calls), history


def moved(problem, options, factor):
    for parameter in problem.parameters():
        parameter.value = factor * parameter.value
    return Call.of(problem, **options)


def box(size, width):
    return Bounds(np.full(size, -width), np.full(size, width))


@every_route
def test_a_solve_changes_nothing_that_it_is_given(build):
    problem, call = call_of(build)
    assert call.session.first_steps.kind is ROUTES[build]
    duals = [dual for constraint in problem.constraints for dual in constraint.dual_variables]
    for dual in duals:
        dual.save_value(np.full(dual.shape, 7.0))
    leaves = [*problem.variables(), *problem.parameters(), *duals]
    values, graph = [leaf.value.copy() for leaf in leaves], call.session.model.graph
    nodes, start, model = list(graph.nodes), call.arguments["start"], call.session.model
    structure = [nodes, model.objective, model.all_rows, model.all_kinds]
    for width in (5.0, 0.72):  # cold, and then from the first outcome
        bounds, cutoff = box(model.size, width), Cutoff(minima=((np.full(model.size, 9.0), 0.0),))
        given = list(arrays_in([structure, call.session.parameters, bounds, start, cutoff], {}))
        copies = [array.copy() for array in given]
        for array in given:
            array.flags.writeable = False
        outcome = call(bounds=bounds, start=start, cutoff=cutoff)
        assert outcome.iterate.feasible and not np.array_equal(outcome.iterate.x, start.x)
        assert all(a.tobytes() == b.tobytes() for a, b in zip(given, copies))
        start = outcome.restart
    assert all(np.array_equal(leaf.value, value) for leaf, value in zip(leaves, values))
    assert graph.nodes == nodes and problem.status is problem.value is None


@every_route
def test_an_explanation_adds_no_node_to_the_graph(build):
    problem, call = call_of(build)
    graph, before = call.session.model.graph, bits(call())
    nodes = list(graph.nodes)
    assert lm.reformulate(problem).explain()
    assert graph.nodes == nodes and bits(call()) == before


@every_route
def test_an_outcome_is_the_same_whatever_was_solved_before_or_meanwhile(build):
    problem, options = build()
    first = Call.of(problem, **options)
    second, size, restart = moved(problem, options, 1.1), first.session.model.size, first().restart
    assert second.session.model is first.session.model
    jobs = [
        first,
        lambda: second(start=restart),
        lambda: first(bounds=box(size, 1.0), start=restart),
        lambda: second(bounds=box(size, 1.0)),
    ]
    expected = [bits(job()) for job in jobs]
    assert len({repr(each) for each in expected}) == len(jobs)
    assert [bits(job()) for job in jobs[::-1]] == expected[::-1]

    # The threads share a model that has never been solved, so they also race to fill its caches.
    unsolved, options = build()
    first = Call.of(unsolved, **options)
    second, jobs[0] = moved(unsolved, options, 1.1), first
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(lambda job: bits(job()), jobs)) == expected
    finally:
        sys.setswitchinterval(interval)


@every_route
def test_parameters_keep_the_values_that_were_read(build):
    problem, call = call_of(build)
    expected, (parameter,) = bits(call_of(build)[1]()), problem.parameters()
    parameter.value[...] *= 1.5
    assert bits(call()) == expected
    assert bits(Call.of(problem, **build()[1])()) != expected
    parameter.value = np.zeros(parameter.shape)
    assert bits(call()) == expected


def chain(size, bounds=None, target=None):
    """Convex, so that each box has one answer."""
    x = cp.Variable(size, bounds=bounds and list(bounds))
    target = np.resize(TARGET, size) if target is None else target
    cost = cp.sum_squares(x - target) + cp.sum(cp.exp(cp.diff(x))) / 4 + cp.norm1(x) / 8
    return minimise(cost, cp.sum_squares(x) <= size / 3), x


def boxes(size):
    """Wide, tight, one-sided, and with a variable fixed."""
    wide, is_first = box(size, 3.0), np.arange(size) == 0
    fixed = Bounds(*(np.where(is_first, 0.4, side) for side in wide))
    return [wide, box(size, 0.3), Bounds(np.full(size, 0.1), np.full(size, np.inf)), fixed]


@pytest.mark.parametrize("size", [6, 120])
def test_bounds_change_with_no_compiling_or_analysis(size):
    call, makers = Call.of(chain(size)[0], step="newton"), (Compiled, Model, SecondOrder, KktSystem)
    with mock.patch.object(sparse.qdldl, "Solver", wraps=sparse.qdldl.Solver) as analysis:
        first, analyses = call(effort=Effort()), analysis.call_count
        assert analyses == (size > 6)
        with ExitStack() as stack:
            for maker in makers:
                stack.enter_context(mock.patch.object(maker, "__init__", side_effect=TypeError))
            starts = first.restart, call.arguments["start"]
            found = [
                [call(bounds=bounds, start=start, effort=Effort()) for start in starts]
                for bounds in boxes(size)
            ]
        assert analysis.call_count == analyses
    for bounds, outcomes in zip(boxes(size), found):
        fresh, x = chain(size, bounds)
        fresh.solve(solver=cp.CLARABEL)
        for outcome in outcomes:
            point = outcome.iterate.x
            assert outcome.ending is Ending.CONVERGED
            assert outcome.iterate.objective == pytest.approx(fresh.value, rel=1e-5)
            assert point == pytest.approx(x.value, abs=5e-3)
            assert (bounds.lower <= point).all() and (point <= bounds.upper).all()


@STEPS
def test_any_outcome_starts_any_solve(options):
    call = Call.of(chain(6)[0], **options)
    cold = [call(bounds=bounds) for bounds in boxes(6)]
    for end in cold:
        value = chain(6, end.bounds)[0].solve(solver=cp.CLARABEL)
        for earlier in cold[::-1]:
            warm = call(bounds=end.bounds, start=earlier.restart)
            assert warm.ending is Ending.CONVERGED
            assert warm.iterate.objective == pytest.approx(value, rel=1e-5)
            assert earlier is not end or len(warm.history) <= 2


def test_bounds_that_leave_no_feasible_point_spoil_no_later_solve():
    call = Call.of(chain(6)[0])
    first = call()
    for bounds in (Bounds(np.ones(6), np.full(6, 2.0)), Bounds(np.full(6, 0.1), np.zeros(6))):
        failed = call(bounds=bounds, start=first.restart, effort=Effort())
        assert failed.ending is Ending.NOT_FEASIBLE
        again = call(start=failed.restart or first.restart)
        assert again.iterate.objective == pytest.approx(first.iterate.objective, rel=1e-5)


@pytest.mark.parametrize(
    "build", [parametric.newton, parametric.kinks, parametric.matrix_parameter]
)
def test_outcomes_are_differentiated_in_any_order_under_their_own_bounds(build):
    problem, options = build()[0], {"tol": 1e-10}
    (parameter,), cases = problem.parameters(), []
    center, move = parameter.value, np.random.default_rng(1).normal(size=parameter.shape)
    for factor, width in ((1.0, np.inf), (1.0, 0.75), (1.3, 0.9)):
        bounds, ends = box(6, width), []
        for length in (0.0, 1e-4, -1e-4):
            parameter.value = factor * center + length * move
            call = Call.of(problem, **options)
            ends.append(call(bounds=bounds, **({"start": ends[0].restart} if ends else {})))
        cases.append((ends[0], (ends[1].iterate.x - ends[2].iterate.x) / 2e-4))
    assert np.abs(cases[0][1] - cases[1][1]).max() > 0.01  # the bounds matter
    parameter.value, weights = np.zeros(parameter.shape), np.arange(1.0, 7.0)
    source, maps = call.session.compiled, {}
    for at in (2, 0, 1):
        own = cases[at][0]
        maps[at] = Derivative(
            source, PrimalDual.of(source, own.iterate), own.parameters, own.bounds
        )
    for at in (0, 2, 1, 0):
        (x,), slope = problem.variables(), cases[at][1]
        assert maps[at].forward({parameter.id: move})[x.id] == pytest.approx(slope, abs=1e-4)
        gradient = maps[at].backward({x.id: weights})[parameter.id]
        assert np.sum(gradient * move) == pytest.approx(weights @ slope, abs=1e-3)
    assert not parameter.value.any()


def descents(call, **effort):
    with mock.patch.object(strategy, "make_descent", wraps=strategy.make_descent) as made:
        return call(effort=Effort(**effort)), made.call_count


def test_a_saddle_is_left_only_if_the_effort_has_escapes():
    x = cp.Variable(2, value=np.zeros(2))
    call = Call.of(minimise(cp.sum(x**4) - 2 * x[0] ** 2 + x[1] ** 2), inexact=True)
    outcome, made = descents(call, restarts=0, escapes=False)
    assert (outcome.ending, outcome.iterate.objective, made) == (Ending.CONVERGED, 0.0, 1)
    outcome, made = descents(call, escapes=True)
    assert outcome.iterate.objective == pytest.approx(-1.0) and made > 1


@STEPS
def test_an_infeasible_model_gets_the_restarts_of_its_effort(options):
    x = cp.Variable(2, value=np.array([0.3, 0.1]))
    problem = minimise(
        cp.sum(x), cp.sum_squares(x) <= 1, x[0] * x[1] + cp.nlp.sin(x[0] - x[1]) >= 1.5
    )
    for restarts in (0, 2):
        outcome, made = descents(Call.of(problem, **options), restarts=restarts)
        assert (outcome.ending, made) == (Ending.NOT_FEASIBLE, 1 + restarts)


def wells(**options):
    """Nine minima of unlike depths, and a start beside each."""
    x, grid = cp.Variable(2), np.array([-4.0, 2.3, 8.6])
    cost = 4 * cp.sum(cp.nlp.cos(x)) + cp.sum_squares(x - np.array([0.5, 1.5])) / 10
    call = Call.of(minimise(cost, cp.sum_squares(x) <= 400), tol=1e-9, **options)
    return call, [Start(np.array([a, b])) for a in grid for b in grid]


@STEPS
def test_a_cutoff_ends_solves_early_and_loses_no_lower_minimum(options):
    call, starts = wells(**options)
    whole = [call(start=start, effort=Effort()) for start in starts]
    levels = np.unique([round(outcome.iterate.objective, 6) for outcome in whole])
    assert levels.size > 4
    for bar in (levels[0] + 1e-3, levels[3] + 1e-3):
        cut = [call(start=start, effort=Effort(), cutoff=Cutoff(bar)) for start in starts]
        for short, full in zip(cut, whole):
            assert full.iterate.objective > bar or bits(short) == bits(full)
        ended = [pair for pair in zip(cut, whole) if pair[0].ending is Ending.CUT_OFF]
        assert ended or "step" not in options  # only an exact Hessian shows where a step leads
        assert all(short.calls.gradients < full.calls.gradients for short, full in ended)


@STEPS
def test_a_known_minimum_ends_only_the_solves_that_head_for_it(options):
    call, starts = wells(**options)
    whole = [call(start=start, effort=Effort()) for start in starts]
    known = whole[-1].iterate
    for start, full in zip(starts, whole):
        short = call(
            start=start, effort=Effort(), cutoff=Cutoff(minima=((known.x, known.objective),))
        )
        if np.allclose(full.iterate.x, known.x, atol=1e-3):
            assert short.ending is Ending.CUT_OFF and short.calls.gradients < full.calls.gradients
        else:
            assert bits(short) == bits(full)


@every_route
@pytest.mark.parametrize("steps", [0, 2])
def test_the_limit_on_steps_holds(build, steps):
    outcome = call_of(build)[1](effort=Effort(steps, restarts=6, escapes=True))
    assert outcome.ending is Ending.MAX_ITER
    assert outcome.calls.factorisations <= steps + 1  # the last point's gives its multipliers


@pytest.mark.parametrize("build", [parametric.newton, parametric.quasi_newton])
def test_no_more_iterations_are_reported_than_max_iter_allows(build):
    for steps in (0, 2):
        problem, options = build()
        assert lm.solve(problem, max_iter=steps, **options).iterations <= steps


@every_route
def test_the_deadline_holds_on_a_clock_that_ticks_at_each_look(build):
    call, clock = call_of(build)[1], count(now := 10**11)
    with mock.patch.object(limits, "time", SimpleNamespace(time=clock.__next__)):
        outcome = call(effort=Effort(restarts=6, escapes=True), limits=limits.Limits(now + 1.5))
    assert outcome.ending is Ending.TIME_LIMIT and next(clock) <= now + 8
    assert outcome.calls.factorisations <= 3
