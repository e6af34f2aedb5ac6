"""This package's own atoms, against their formulas and bounds."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lcpg_model as lm
from tests.problems.atoms import Oracle, build, lines, symbols

BETA, THETA = 0.7, 3.0


def scad(size):
    middle = (2 * BETA * THETA * size - size**2 - BETA**2) / (2 * (THETA - 1))
    flat = BETA**2 * (THETA + 1) / 2
    return np.select([size <= BETA, size <= BETA * THETA], [BETA * size, middle], flat)


def mcp(size):
    return np.where(size <= BETA * THETA, BETA * size - size**2 / (2 * THETA), BETA**2 * THETA / 2)


def capped_l1(size):
    return BETA * np.minimum(size, THETA)


@pytest.mark.parametrize("formula", [scad, mcp, capped_l1])
def test_a_penalty_follows_its_formula(formula):
    penalty = getattr(lm, formula.__name__)
    points = np.append(np.linspace(-5, 5, 41), [BETA, -BETA * THETA, THETA])
    expr = penalty(cp.Variable(points.size, value=points), BETA, THETA)
    assert_allclose(expr.value, formula(np.abs(points)), atol=1e-12)
    assert_allclose(Oracle(expr).value(points), formula(np.abs(points)), atol=1e-12)
    assert penalty(1e18, BETA, THETA).value == pytest.approx(formula(np.array(1e18)))


@pytest.mark.parametrize(
    "case",
    lines("""
    lm.scad(x, 1, 1); lm.scad(x, 0, 3); lm.mcp(x, 1, -1); lm.capped_l1(x, np.nan, 1)
    lm.mcp(x, k, 2); lm.smoothed(cp.abs(x), 0); lm.smooth(x, lipschitz=-1)
    lm.smooth(x, lipschitz=True)
    """),
)
def test_a_bad_number_is_refused(case):
    with pytest.raises(lm.ModelError, match="must be a finite number"):
        build(case, symbols())


def test_prox_refuses_a_term_without_curvature():
    with pytest.raises(lm.ModelError, match="convex"):
        build("lm.prox(x @ y)", symbols())


@pytest.mark.parametrize(
    "case",
    lines("""
    cp.max(x); cp.max(X, axis=0); cp.abs(X); cp.pos(x); cp.maximum(x, y, 1); cp.maximum(x, 0.5)
    cp.norm1(x); cp.norm(x); cp.norm(X, 2, axis=1); cp.norm_inf(x); cp.abs(z); -cp.min(x)
    3 * cp.norm1(A @ x - a) + cp.norm(y) / 2 + cp.sum_squares(x); cp.max(cp.exp(x))
    cp.abs(x) + lm.smooth(cp.abs(x))
    """),
)
def test_smoothing_stays_within_its_accuracy_above(case):
    expr, rng, accuracy = build(case, symbols()), np.random.default_rng(0), 0.05
    exact, smoothed = Oracle(expr), Oracle(lm.smoothed(expr, accuracy))
    assert not any(batch.op.kinked for batch in smoothed.tape.batches)
    for scale in (0.0, 1e-3, 1e-2, 0.1, 1.0, 3.0):
        x, direction = rng.standard_normal((2, exact.x.size)) * [[scale], [1e-7]]
        gap = smoothed.value(x) - exact.value(x)
        assert gap.min() >= -1e-12 and gap.max() <= accuracy + 1e-12
        change = (smoothed.value(x + direction) - smoothed.value(x - direction)) / 2
        assert_allclose(smoothed.jacobian(x) @ direction, change, rtol=1e-4, atol=1e-10)


@pytest.mark.parametrize("case", ["cp.sum_squares(x)", "cp.normNuc(X)", "cp.pnorm(x, 3)"])
def test_smoothing_refuses_other_atoms(case):
    with pytest.raises(lm.ModelError, match="weighted sum of max"):
        Oracle(lm.smoothed(build(case, symbols()), 0.1))
