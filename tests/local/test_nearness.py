"""A local solve ends in the valley that it starts in."""

import cvxpy as cp
import numpy as np
import pytest

import lcpg_model as lm
from tests.checks import minimise

sin, cos = cp.nlp.sin, cp.nlp.cos
# Each function has valleys about so far apart.
HILLS = {
    "sine": (sin, 2 * np.pi),
    "fast sine": (lambda x: sin(7 * x), 2 * np.pi / 7),
    "sine far from 0": (lambda x: sin(x - 1000), 2 * np.pi),
    "growing sine": (lambda x: x * sin(x), 2 * np.pi),
    "rippled bowl": (lambda x: cos(3 * x) + 0.02 * x**2, 2 * np.pi / 3),
    "wells": (lambda x: -sum((2 + k / 4) * cp.exp(-((x - 3 * k) ** 2)) for k in range(-3, 4)), 3),
}


@pytest.mark.parametrize("step", ["adaptive", "proximal"])
@pytest.mark.parametrize("name", HILLS)
def test_no_start_ends_a_period_away(name, step):
    function, period = HILLS[name]
    for start in np.linspace(-3, 3, 13):
        x = cp.Variable(value=start)
        assert lm.solve(minimise(function(x)), step=step).status == cp.OPTIMAL
        assert abs(x.value - start) < period


def test_the_sine_from_zero():
    x = cp.Variable()
    lm.solve(minimise(sin(x)))
    assert x.value == pytest.approx(-np.pi / 2, abs=1e-4)


def test_the_limit_grows_on_a_long_way_down():
    x = cp.Variable(bounds=[0, 1e4], value=1.0)
    result = lm.solve(minimise(0.1 * sin(x) - x))
    assert x.value == pytest.approx(1e4) and result.subproblems < 400
