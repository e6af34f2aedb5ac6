"""The factors of a bilinear matrix inequality give exactly its quadratic part."""

import cvxpy as cp
import numpy as np
import pytest

from lcpg_model.graph.op import OpName
from lcpg_model.model.bilinear import factors, placements
from lcpg_model.model.transforms import values_at
from tests.checks import minimise
from tests.problems.parametric import Call


def inequalities(side):
    rng = np.random.default_rng(0)
    p, gain, rate = cp.Variable((side, side), symmetric=True), cp.Variable((2, 3)), cp.Variable()
    a, b, c = (rng.standard_normal(shape) for shape in ((side, side), (side, 2), (3, side)))
    closed, zero = a + b @ gain @ c, np.zeros((side, side))
    return {
        "feedback": closed.T @ p + p @ closed,
        "square": c.T @ gain.T @ gain @ c - p,
        "rate": a.T @ p + p @ a + 2 * rate * p,
        "off the diagonal": cp.bmat([[zero, closed.T @ p], [p @ closed, -p]]),
        "cubic": closed.T @ p @ closed,
        "entrywise": cp.multiply(p, p),
    }


def split(name, side):
    nlp = Call.of(minimise(0, inequalities(side)[name] << 0)).session.nlp
    (node,) = (node for node in nlp.model.graph.nodes if node.op.name is OpName.LAMBDA_MAX)
    return nlp, node, placements(nlp.model.graph, node)


@pytest.mark.parametrize("side", [4, 20])
@pytest.mark.parametrize("name", ["feedback", "square", "rate", "off the diagonal"])
def test_the_factors_give_the_quadratic_part(name, side):
    nlp, node, found = split(name, side)
    move = np.random.default_rng(1).standard_normal(nlp.size)
    ahead, here, behind = (
        values_at(nlp.model.graph, node.args[0], t * move, nlp) for t in (1, 0, -1)
    )
    half = sum((first @ move) @ (second @ move).T for first, second in factors(nlp, found))
    assert (half + half.T).ravel() == pytest.approx((ahead + behind) / 2 - here, abs=1e-8)


def test_a_product_and_its_transpose_are_one_pair_of_the_rank_of_the_input_matrix():
    nlp, _, found = split("feedback", 6)
    assert [first.shape[:2] for first, _ in factors(nlp, found)] == [(6, 2)]


@pytest.mark.parametrize("name", ["cubic", "entrywise"])
def test_other_matrices_are_not_split(name):
    assert split(name, 4)[2] is None
