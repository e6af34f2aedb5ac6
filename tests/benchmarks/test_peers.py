"""The peers of control loops and of layers solve the same problems as we do."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lcpg_model as lm
from benchmarks.harness.attempt import attempt
from benchmarks.models.loops import LOOPS
from benchmarks.sections import layers, loops
from benchmarks.suites.repeated import closed_loop

STEPS = 12  # enough for the limits on the control and the heat to come into play


@pytest.mark.parametrize("name", LOOPS)
def test_fatrop_steers_at_our_cost(name):
    pytest.importorskip("casadi")
    ours = attempt(closed_loop(name, STEPS), partial(lm.solve, tol=1e-8))
    theirs = loops.fatrop_loop(name, min(loops.FATROP_BARRIERS), STEPS)
    assert theirs.solved
    assert theirs.objective == pytest.approx(ours.objective, rel=1e-4)


@pytest.mark.filterwarnings("ignore::DeprecationWarning:cvxpylayers")
@pytest.mark.parametrize("is_warm", [False, True])
def test_the_solvers_of_cvxpylayers_give_our_gradients(is_warm):
    for module in ("torch", "cvxpylayers", "moreau"):
        pytest.importorskip(module)
    from lcpg_model.torch import Layer

    costs = np.random.default_rng(0).normal(size=(3, layers.SIZE))
    ours = layers._through(Layer(*layers.quadratic_program()))(costs)[2]
    for passes in layers.convex_peers(is_warm).values():
        passes(costs + layers.DRIFT)
        assert_allclose(passes(costs)[2], ours, atol=1e-3 * np.abs(ours).max())
