"""A short row held in Python's numbers means what the same row does in arrays."""

import cvxpy as cp
import numpy as np
import pytest

from lcpg_model.graph.affine import SHORT, Affine, Scalar, add, concatenate
from lcpg_model.graph.graph import Graph
from lcpg_model.ops import elementwise
from tests.problems.atoms import Oracle


def parts(vector):
    return vector.rows, vector.columns, vector.weights, vector.offset


def in_arrays(vector):
    return Affine(*parts(vector))


def assert_same(first, second):
    for one, other in zip(parts(first), parts(second)):
        np.testing.assert_array_equal(one, other, strict=True)
    assert first.sources == second.sources
    assert first.fingerprint == second.fingerprint
    assert first.is_selection == second.is_selection


@pytest.mark.parametrize("seed", range(10))
def test_both_forms_give_the_same_maps_and_facts(seed):
    rng, graph = np.random.default_rng(seed), Graph(np.array([True, True, False]))
    pool = [Affine.of_node(0, 3).take(np.array([i])) for i in range(3)] + [Affine.constant(2.0)]
    pool += [graph.apply(op, pool[:1], 1) for op in (elementwise.EXP, elementwise.LOG)]
    for _ in range(40):
        a, b = (pool[i] for i in rng.integers(len(pool), size=2))
        factor = float(rng.integers(-2, 3))
        slow = in_arrays(a) * factor - in_arrays(b).shifted(factor)
        pool.append(quick := a * factor - b.shifted(factor))
        assert type(quick) is Scalar and type(slow) is Affine
        assert_same(quick, slow)
        assert_same(add([a, slow, b]), add([a, quick, b]))
        assert graph.is_nonneg(quick) == graph.is_nonneg(slow)
        assert all(graph.is_convex(quick, s) == graph.is_convex(slow, s) for s in (-1, 0, 1))
    mixed = [in_arrays(row) if rng.random() < 0.3 else row for row in pool]
    assert_same(concatenate(mixed), concatenate([in_arrays(row) for row in pool]))


def test_a_row_that_repeats_a_column_keeps_both_entries():
    vector = Affine(np.zeros(2, dtype=int), np.array([5, 5]), np.array([1.0, 2.0]), np.zeros(1))
    assert vector.take(np.array([0])).weights.sum() == 3


@pytest.mark.parametrize("count", [2, SHORT, SHORT + 1])
def test_a_sum_is_shared_whether_written_in_a_loop_or_not(count):
    x = cp.Variable(count)
    looped = sum(x[i] for i in reversed(range(count)))
    assert len(Oracle(cp.exp(looped) + cp.exp(cp.sum(x))).graph.nodes) == 2
