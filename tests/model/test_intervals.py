"""Implied bounds hold every feasible point, and find the plain contradictions."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lcpg_model as lm
from lcpg_model.frontend.compiled import compiled
from lcpg_model.model.bounds import Bounds
from lcpg_model.model.intervals import Propagation, angle_range
from tests.checks import minimise

ATOMS = [
    *(cp.abs, cp.pos, cp.square, cp.exp, cp.logistic, cp.huber, cp.max, cp.norm, cp.sum_squares),
    *(cp.log_sum_exp, cp.nlp.sin, cp.nlp.tanh, cp.prod, cp.cumsum, cp.min, cp.norm1),
    *(lambda z, p=p: cp.power(z, p) for p in (3, 4, -2)),
    *(
        lambda z, f=f: f(z + 9)
        for f in (cp.log, cp.sqrt, cp.entr, cp.inv_pos, cp.geo_mean, cp.harmonic_mean)
    ),
    lambda z: cp.multiply(z[:2], z[1:]),
    lambda z: z[:2] / z[1:],
    lambda z: lm.atan2(z[:2], z[1:]),
    lambda z: cp.quad_over_lin(z[:2], z[2] + 9),
]


def implied(x, *constraints, is_integer=False):
    nlp = compiled(minimise(cp.nlp.sin(cp.sum(x)), *constraints)).instance()
    return Propagation(nlp)(nlp.box, is_integer)


@pytest.mark.parametrize("seed", range(3 * len(ATOMS)))
def test_no_feasible_point_is_cut_off(seed):
    rng = np.random.default_rng(seed)
    point = rng.uniform(-1, 1, 4)
    x = cp.Variable(4, value=point, bounds=[point - 2 * rng.random(4), point + 2 * rng.random(4)])
    constraints = []
    for atom in [ATOMS[seed % len(ATOMS)], *rng.choice(ATOMS, 2)]:
        weights = cp.Parameter((3, 4), value=rng.normal(size=(3, 4)) * (rng.random((3, 4)) < 0.5))
        left = rng.normal() * atom(weights @ x + rng.normal(size=3)) + rng.normal() * x[0]
        constraints.append(left == left.value if rng.random() < 0.5 else left <= left.value)
    lower, upper = implied(x, *constraints)
    assert (lower <= point + 1e-9).all() and (point <= upper + 1e-9).all()


def test_a_ball_a_simplex_and_a_product_bound_their_variables():
    x = cp.Variable(5)
    rows = [cp.norm(x[:2] - 1) <= 2, x[2:] >= 1, cp.sum(x[2:4]) <= 5, x[2] * x[4] <= 7.5]
    assert_allclose(implied(x, *rows), [[-1, -1, 1, 1, 1], [3, 3, 4, 4, 7.5]], atol=1e-6)
    assert implied(x, *rows, is_integer=np.ones(5, bool)).upper[4] == 7


def test_a_product_that_the_bounds_keep_too_small_is_a_contradiction():
    x = cp.Variable(2, bounds=[0, 0.9])
    assert implied(x, x[0] * x[1] >= 1) is None
    assert implied(x, x[0] * x[1] >= 0.81) is not None


def test_the_range_of_atan2_is_that_of_a_grid_over_any_rectangle():
    ends = [(low, high) for low in (-2.0, -1.0, 0.0, 1.0) for high in (-1.0, 0.0, 2.0)]
    for y, x in product([(low, high) for low, high in ends if low <= high], repeat=2):
        # The height just below 0 stands for the limit from below the negative x axis.
        heights, widths = (np.clip([*np.linspace(-2, 2, 41), -1e-12], *own) for own in (y, x))
        angles = np.arctan2(heights[:, None], widths)
        found = angle_range(Bounds(*np.array(y)), Bounds(*np.array(x)))
        assert_allclose(found, [angles.min(), angles.max()], atol=1e-9)
