"""Where the starts of `best_of` lie, and what is said of their ends."""

import cvxpy as cp
import numpy as np
import pytest

import lcpg_model as lm
from lcpg_model.local.costs import Costs
from lcpg_model.options import Options
from lcpg_model.search.coupling import Coupling
from lcpg_model.search.starts import Starts, rounds
from lcpg_model.session.session import Session


def starts_of(problem, count, best=None):
    session = Session(problem, Options())
    starts = Starts(session.nlp, session.start.x, session.sample_ranges, count, seed=0)
    first, *later = rounds(count)
    with np.errstate(all="ignore"):
        return np.array([x for own in (first[1:], *later) for x in starts.of_round(own, best)])


@pytest.mark.parametrize("count", [1, 2, 3, 7, 20])
def test_the_rounds_hold_each_start_once(count):
    assert [index for own in rounds(count) for index in own] == list(range(count))


def test_the_first_round_fills_the_bounds_that_the_rows_imply_evenly():
    x = cp.Variable(2, nonneg=True)
    points = starts_of(cp.Problem(cp.Maximize(cp.sum_squares(x)), [x[0] + 2 * x[1] <= 18]), 20)
    assert (np.sort(points[:9] // [2, 1], axis=0) == np.arange(9)[:, None]).all()


def test_every_start_keeps_to_sample_bounds():
    x = cp.Variable(3)
    x.sample_bounds = (4, 5)
    points = starts_of(cp.Problem(cp.Minimize(cp.sum(cp.nlp.sin(x)))), 20, best=np.zeros(3))
    assert ((points >= 4) & (points <= 5)).all() and len(np.unique(points, axis=0)) == 19


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e4])
def test_without_bounds_the_starts_follow_the_models_scale(unit):
    x = cp.Variable(value=unit)
    problem = cp.Problem(cp.Minimize(((x / unit) ** 2 - 1) ** 2 + 0.3 * x / unit))
    assert lm.solve(problem, best_of=8).value == pytest.approx(-0.305428, abs=1e-5)


def test_the_message_counts_the_optima_and_points_onwards():
    x = cp.Variable(value=1.0, bounds=[-2, 2])
    problem = cp.Problem(cp.Minimize((x**2 - 1) ** 2 + 0.3 * x))
    message = lm.solve(problem).message
    assert "best_of" in message and "gap" in message
    assert "10 starts saw 2 distinct optima" in lm.solve(problem, best_of=10).message
    assert "best_of" not in lm.solve(cp.Problem(cp.Minimize(x**2))).message


def path_past_a_pond(count):
    path = cp.Variable((count, 2), value=np.linspace(0, [10, 0], count))
    steps = cp.sum(cp.square(path[1:] - path[:-1]), axis=1)
    clearances = cp.sum(cp.square(path - np.array([[2.5, 2.0]])), axis=1)
    rows = [path[0] == 0, path[-1] == [10, 0], steps <= (16.5 / (count - 1)) ** 2]
    return cp.Problem(cp.Minimize(cp.sum_squares(path - 5)), [*rows, clearances >= 1.3**2])


def test_a_path_is_bent_smoothly_to_both_sides_with_its_ends_held():
    one_way, other_way = starts_of(path_past_a_pond(60), 20)[:2].reshape(2, 60, 2)
    heights = one_way[:, 1]
    assert np.abs(heights).max() > 5 and np.abs(np.diff(heights)).max() < 1.5
    assert other_way[:, 1] == pytest.approx(-heights, abs=1e-6)
    assert one_way[[0, -1]].ravel() == pytest.approx([0, 0, 10, 0], abs=1e-9)


def test_the_best_side_of_a_pond_is_found():
    assert lm.solve(path_past_a_pond(12), best_of=12).value == pytest.approx(215.229268, abs=1e-3)


def test_points_that_all_repel_each_other_form_no_chain():
    x = cp.Variable(12, bounds=[0, 20])
    first, second = np.triu_indices(12, 1)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [cp.square(x[first] - x[second]) >= 1])
    with np.errstate(all="ignore"):
        assert not Coupling(Session(problem, Options()).nlp, np.zeros(12)).variables.size


def test_the_starts_end_once_intervals_leave_no_better_point():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize((x[0] * x[1] - 2) ** 2 + (x[0] - 1) ** 2 + 3))
    result = lm.solve(problem, best_of=20)
    assert result.value == pytest.approx(3, abs=1e-6) and "ended after 1 of 20" in result.message


@pytest.mark.parametrize("side", [1, -1])
def test_only_rows_that_bend_down_call_for_a_penalty_phase(side):
    x = cp.Variable(12, bounds=[0, 20], value=np.linspace(0, 20, 12) if side > 0 else np.ones(12))
    first, second = np.triu_indices(12, 1)
    # Written term by term, so that the DCP rules cannot tell the curvature.
    squares = x[first] ** 2 - 2 * cp.multiply(x[first], x[second]) + x[second] ** 2
    problem = cp.Problem(cp.Maximize(cp.sum_squares(x)), [side * (squares - 1) <= 0])
    session = Session(problem, Options())
    with np.errstate(all="ignore"):
        steps = Costs(session.nlp, Options()).for_basins(session.nlp.evaluate(session.start.x))
    assert (steps is None) == (side > 0)
