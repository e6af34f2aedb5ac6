"""The smooth matrix atoms' second derivatives are exact, also at repeated eigenvalues."""

import numpy as np
import pytest

from lcpg_model.graph.op import Call, Op
from lcpg_model.linalg.arrays import dense
from lcpg_model.ops import matrices

SIDE = 4
SMOOTH_OPS = {
    "log_det": matrices.log_det(SIDE),
    "log_det_above": matrices.log_det_above(SIDE, 1.7),
    "tr_inv": matrices.trace_inverse(SIDE),
    "entropy": matrices.entropy(SIDE),
    "trace_times_log": matrices.trace_times_log(SIDE),
    "matrix_frac": matrices.matrix_fraction((SIDE, 2)),
    "inverse": matrices.Inverse(),
}


def symmetric(rng, eigenvalues):
    basis = np.linalg.qr(rng.standard_normal((SIDE, SIDE)))[0]
    return (basis * eigenvalues) @ basis.T


def drawn(rng, op, eigenvalues):
    shapes = getattr(op, "shapes", [(SIDE, SIDE)])
    return [
        (
            symmetric(rng, eigenvalues) if rows == columns else rng.standard_normal((rows, columns))
        ).ravel()
        for rows, columns in shapes
    ]


@pytest.mark.parametrize("eigenvalues", [(0.5, 1, 2, 4), (1, 1, 1, 3)], ids=["distinct", "tied"])
@pytest.mark.parametrize("name", SMOOTH_OPS)
@np.errstate(all="ignore")
def test_curvature_matches_differences_of_slopes(name, eigenvalues, monkeypatch):
    monkeypatch.delattr(Op, "_by_differences")
    op, rng = SMOOTH_OPS[name], np.random.default_rng(0)
    args, moves = drawn(rng, op, eigenvalues), drawn(rng, op, (-1, 0.3, 0.5, 1))
    value, saved = op.forward(args)
    call, adjoint = Call(args, value, saved), rng.standard_normal(value.size)

    def slopes(length):
        there = op.forward([arg + length * move for arg, move in zip(args, moves)])[1]
        return np.concatenate([dense(part)[0] for part in op.pullback(adjoint[None, :], there)])

    expected, move = (slopes(1e-5) - slopes(-1e-5)) / 2e-5, np.concatenate(moves)
    assert np.concatenate(op.hessian(call, adjoint)(moves)) == pytest.approx(expected, abs=1e-6)

    pattern = op.hessian_pattern(value.size, [arg.size for arg in args])
    terms = op.hessian_entries(call, adjoint) * move[pattern.rows] * move[pattern.columns]
    assert terms.sum() == pytest.approx(move @ expected, rel=1e-6)
