"""Each rewritten graph has the values that CVXPY gives the problem as it was written."""

import cvxpy as cp
import numpy as np
import pytest

import lcpg_model as lm
from lcpg_model.frontend.compiled import compiled
from lcpg_model.model import transforms
from lcpg_model.model.epigraph import PADDING, smooth_form
from lcpg_model.model.rows import RowKind
from tests.checks import minimise

RNG = np.random.default_rng(0)
A, WIDE, POINTS = RNG.normal(size=(3, 6)), RNG.normal(size=(900, 6)), RNG.uniform(0.2, 2, (4, 6))


def smooth(x):
    shared = cp.exp(A @ x / 4)
    return cp.sum(shared) + x[0] * x[1] + 3, [shared[::-1] - x[:3] ** 2, cp.log_sum_exp(2 * x - 1)]


def kinked(x):
    cost = cp.norm1(x) + cp.max(A @ x) + cp.sum(cp.exp(cp.pos(cp.square(x) - 1)))
    return cost, [cp.sum(cp.abs(A @ x - 1)), cp.maximum(x[0], x[1] * x[2]) - cp.abs(x[3] - 1)]


def with_parameters(x):
    matrix, weight = cp.Parameter((3, 6), value=A), cp.Parameter(nonneg=True, value=0.7)
    return weight * cp.norm1(x) + cp.sum(cp.nlp.sin(matrix @ x)), [cp.square(matrix @ x) - weight]


def with_data(x):
    return cp.sum(cp.logistic(WIDE @ x)) + cp.sum(lm.scad(x, 0.4, 3.7)), [
        cp.sum_squares(WIDE @ x - 1)
    ]


def with_code(x):
    code = lm.blackbox(lambda v: (np.sin(v).sum(), np.cos(v)), 2 * x[1:] - 1)
    return code**2 + cp.max(x), [code * x[0]]


every_model = pytest.mark.parametrize(
    "build", [smooth, kinked, with_parameters, with_data, with_code]
)


def posed(build, **attributes):
    """An instance, and the objective and rows at a point."""
    x = cp.Variable(6, **attributes)
    cost, rows = build(x)

    def written(point):
        x.value = point
        return np.concatenate([np.ravel(each.value) for each in (cost, *rows)])

    return compiled(minimise(cost, *(row <= 0 for row in rows))).instance(), written


def values(nlp, x):
    """The objective, and each row that is no term of it."""
    point, kinds = nlp.evaluate(x), nlp.model.all_kinds
    rows = np.full(kinds.size, np.nan)
    rows[nlp.rows.ids] = point.rows
    return np.append(point.objective + nlp.model.constant, rows[kinds < RowKind.ABS_TERM])


@every_model
def test_rescaled(build):
    source, written = posed(build)
    nlp = transforms.Rescaled(source, np.geomspace(1e-3, 1e3, 6))
    for x in POINTS:
        own = nlp.from_written(x)
        assert own[0] > 100 * x[0] and (nlp.as_written(nlp.evaluate(own))[0] == x).all()
        assert values(nlp, own) == pytest.approx(written(x), rel=1e-10)


@every_model
@pytest.mark.parametrize("chosen", [[0, 1, 2, 3, 4, 5], [0, 2, 3]], ids=["all", "some"])
def test_restricted(build, chosen):
    source, written = posed(build)
    nlp = transforms.restricted(source, np.array(chosen))
    for x in POINTS * np.isin(np.arange(6), chosen):
        found = values(nlp, x[chosen])
        kept = ~np.isnan(found)  # a row that has become constant is not evaluated
        assert kept[:2].all() and found[kept] == pytest.approx(written(x)[kept], rel=1e-10)


@every_model
def test_an_epigraph_is_tight_at_a_point_of_the_source(build):
    source, written = posed(build)
    nlp = smooth_form(source)
    assert (nlp.size > source.size) == (build is not smooth)
    for x in POINTS - 1:
        found, expected = values(nlp, nlp.from_written(x)), written(x)
        assert found[: expected.size] == pytest.approx(expected, rel=1e-10)
        assert not (found[expected.size :] > 1e-12).any()
        for height in np.eye(nlp.size)[source.size :]:
            lowered = nlp.from_written(x) - 1e-6 * height
            is_outside = (nlp.clip(lowered) != lowered).any()
            assert is_outside or np.nanmax(values(nlp, lowered)[expected.size :]) > 0


def test_a_padded_norm_is_the_norm_once_its_new_entry_is_zero():
    source, written = posed(lambda x: (cp.norm(A @ x), [cp.norm(x.reshape((2, 3), "C"), axis=0)]))
    nlp = smooth_form(source, pads_norms=True)
    for x in POINTS:
        own = nlp.from_written(x)
        assert values(nlp, own)[:4] == pytest.approx(np.hypot(1, PADDING) * written(x), rel=1e-10)
        own[6:] = 0
        assert values(nlp, own)[:4] == pytest.approx(written(x), rel=1e-10)


def test_in_logarithms():
    def posynomials(x):
        return x[0], [3 * x[0] * x[1] - x[2] ** 2, x[3] / x[4] + x[5] - 2]

    source, _ = posed(posynomials, bounds=[0.1, 9])
    nlp = transforms.in_logarithms(source, POINTS[0])
    for x in POINTS:
        ratios = [3 * x[0] * x[1] / x[2] ** 2, (x[3] / x[4] + x[5]) / 2]
        assert values(nlp, np.log(x))[1:] == pytest.approx(np.log(ratios), rel=1e-10)


def test_domains_as_rows():
    source, _ = posed(lambda x: (cp.log(x[0] * x[1] - 9), [A[0] @ x - 1, cp.exp(x[2]) * x[3]]))
    nlp = transforms.domains_as_rows(source, POINTS[0])
    for x in POINTS:
        assert values(nlp, x) == pytest.approx([0, A[0] @ x - 1, 9 - x[0] * x[1]], rel=1e-10)
