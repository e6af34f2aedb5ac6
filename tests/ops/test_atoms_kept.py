"""Convex models with each atom kept exact, against Clarabel; and the facts that ops declare."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lcpg_model as lm
from lcpg_model.frontend.compiled import compiled
from lcpg_model.graph.op import CONVEX, WITH_SIZE
from tests.problems.atoms import CASES, Oracle, build, lines, symbols

pytestmark = pytest.mark.filterwarnings("ignore:::cvxpy", "ignore:conv is deprecated")

KINKED = lines("""
cp.abs(A @ x - a); cp.pos(x - b); cp.maximum(x, y, 0.1); cp.max(X, axis=0); -cp.min(x)
cp.norm_inf(x); cp.norm(X, 2, axis=1); cp.pnorm(x, 3); cp.sum_largest(X, 1.5, axis=1)
cp.dotsort(x, b); cp.cummax(x); cp.sigma_max(X); cp.normNuc(X); cp.lambda_max(S)
cp.lambda_sum_largest(S, 2); cp.tv(X); cp.abs(z - c); cp.normNuc(Z[:2, :2]); cp.lambda_max(H)
k * cp.norm(P @ x - 1); cp.norm(cp.abs(x) + cp.abs(y)); cp.max(cp.norm(X, 2, axis=0))
cp.maximum(cp.norm1(x), cp.sum_squares(y)); cp.pos(cp.norm(x) - 0.1)
""")
SMOOTH = lines("""
cp.square(x); cp.exp(x); -cp.log(u); -cp.log1p(u); cp.logistic(x); 1 - cp.entr(4 * u)
cp.huber(x, 0.5); x**4; u**3; u**1.5; -cp.sqrt(u); cp.inv_pos(u); cp.xexp(u); cp.kl_div(u, r)
cp.quad_over_lin(x, r); cp.sum_squares(X, axis=0); cp.quad_form(x, D); -cp.quad_form(x, -D)
cp.log_sum_exp(X, axis=0); -cp.geo_mean(u, [1, 2, 0, 1]); -cp.pnorm(u, 0.5); -cp.harmonic_mean(u)
-cp.log_det(S); cp.tr_inv(S); cp.matrix_frac(X, S); cp.exp(cp.norm(x)); cp.square(cp.pos(x) + 1)
-cp.log(cp.sqrt(u))
""")


def models(case, wrap, as_constraint):
    """The term pulls against a distance from the variables' values."""
    names = symbols()
    term = cp.sum(build(case, names))
    distance = sum(cp.sum_squares(v - v.value) for v in term.variables())
    if as_constraint:
        level = term.value - 0.2 * abs(term.value)
        return cp.Problem(cp.Minimize(distance), [wrap(term) <= level])
    return cp.Problem(cp.Minimize(distance + wrap(term)))


def assert_solves_like_clarabel(problem, reference):
    reference.solve(solver=cp.CLARABEL)
    result = lm.solve(problem)
    assert result.status == cp.OPTIMAL
    assert result.value == pytest.approx(reference.solution.opt_val, rel=2e-5, abs=1e-6)
    for ours, theirs in zip(problem.constraints, reference.constraints):
        assert_allclose(ours.dual_value, theirs.dual_value, rtol=5e-3, atol=1e-4)


def unchanged(term):
    return term


@pytest.mark.parametrize(
    ("case", "as_constraint"),
    [(case, True) for case in KINKED + SMOOTH] + [(case, False) for case in KINKED + SMOOTH[::4]],
)
def test_a_kept_atom_gives_clarabels_answer(case, as_constraint):
    problem = models(case, lm.prox if case in SMOOTH else unchanged, as_constraint)
    assert case in KINKED or compiled(problem).model.sides.prox_terms
    assert_solves_like_clarabel(problem, models(case, unchanged, as_constraint))


def distinct_nodes():
    """Each op that the cases reach, with the arguments it had there."""
    found, names = {}, symbols()
    smoothed = ["cp.abs(x)", "cp.pos(x)", "cp.norm(x)", "cp.max(x)"]
    for case in CASES + [f"lm.smoothed({case}, 0.3)" for case in smoothed]:
        oracle = Oracle(build(case, names))
        with np.errstate(all="ignore"):
            values = oracle.tape.run(oracle.x).values
        for batch in oracle.tape.batches[1:]:
            op = batch.op
            own = op.constants if isinstance(op.constants, float | str) else None
            facts = (op.name, own, op.monotone, op.curvature_bounds, op.keeps_sign)
            if batch.args:
                found.setdefault(facts, (op, [arg(values) for arg in batch.args]))
    return list(found.values())


def test_declared_facts_hold_at_sampled_points():
    rng = np.random.default_rng(0)
    nodes = distinct_nodes()
    assert len(nodes) > 50
    for op, args in nodes:
        with np.errstate(all="ignore"):
            pairs = [[scattered(op, args, rng) for _ in range(2)] for _ in range(16)]
            defined = [pair for pair in pairs if np.isfinite([at(op, p) for p in pair]).all()]
            assert defined, op.name
            for first, second in defined:
                assert_facts(op, first, second, rng)


def at(op, args):
    return op.forward(args)[0]


def scattered(op, args, rng):
    if hasattr(op, "shapes"):  # a congruence keeps a matrix symmetric or definite
        matrices = [arg.reshape(shape) for arg, shape in zip(args, op.shapes)]
        factors = [rng.standard_normal((len(m), len(m))) for m in matrices]
        moved = [f @ m @ f.T if f.shape == m.shape else f @ m for f, m in zip(factors, matrices)]
        return [matrix.ravel() for matrix in moved]
    half_line = op.constants == "half line" or (op.name == "power" and op.constants % 2)
    if half_line or rng.random() < 0.5:
        return [rng.random(arg.size) for arg in args]
    return [2 * rng.standard_normal(arg.size) for arg in args]


def assert_facts(op, first, second, rng):
    value, other = at(op, first), at(op, second)
    slack = 1e-9 * (1 + np.abs(value) + np.abs(other))
    gap = (value + other) / 2 - at(op, [(a + b) / 2 for a, b in zip(first, second)])
    assert (op.curvature * gap >= -slack).all(), op.name
    assert not op.linear or (np.abs(gap) <= slack).all(), op.name
    if op.nonneg or (op.keeps_sign and all((arg >= 0).all() for arg in first)):
        assert (value >= 0).all(), op.name
    if op.curvature_bounds:
        squares = ((first[0] - second[0]) ** 2).reshape(value.size, -1).sum(axis=1) / 8
        assert (op.curvature_bounds[0] * squares - slack <= gap).all(), op.name
        assert (gap <= op.curvature_bounds[1] * squares + slack).all(), op.name
    for i, arg in enumerate(first):
        direction, step = op.direction(i), 1e-3 * rng.random(arg.size)
        moved = arg * (1 + step) if direction == WITH_SIZE else arg + direction * step
        after = at(op, [*first[:i], moved, *first[i + 1 :]])
        assert not (after < value - slack).any(), op.name
    if op.expression and op.name != "von_neumann_entr":
        leaves = [cp.Variable(arg.size, value=arg) for arg in first]
        expr = op.expression(*leaves)
        assert expr.is_convex() if op.curvature == CONVEX else expr.is_concave(), op.name
        assert_allclose(expr.value, value, rtol=1e-6, atol=1e-9, err_msg=op.name)


@pytest.mark.parametrize(
    "case",
    lines("""
    x**3; x**4; x**6; x**128 / 1e3; cp.power(x, 6, approx=False); cp.power(x, 3, approx=False)
    x**-2; x**1.5; -cp.entr(x); cp.xexp(cp.pos(x))
    """),
)
def test_a_convex_problem_has_the_domain_that_cvxpy_gives_it(case):
    def model():
        names = symbols()
        distance = cp.sum_squares(names.x - np.array([-0.9, -0.5, 0.5, 0.9]))
        names.x.value = None
        return cp.Problem(cp.Minimize(cp.sum(build(case, names)) + distance))

    assert_solves_like_clarabel(model(), model())


@pytest.mark.parametrize(
    ("case", "slope"),
    [("t**3", 12.0), ("t**-2", 0.25), ("t**6", -192.0), ("cp.xexp(t)", -np.exp(-2))],
)
def test_elsewhere_integer_powers_and_xexp_take_negative_arguments(case, slope):
    names = symbols()
    names.t.value = -2.1
    stiff = 500 * cp.square(names.t + 2) - cp.square(names.t + 2)
    lm.solve(cp.Problem(cp.Minimize(build(case, names) - slope * names.t + stiff)))
    assert names.t.value == pytest.approx(-2, abs=1e-4)
