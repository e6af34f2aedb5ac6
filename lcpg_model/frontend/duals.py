"""From the rows' multipliers to the constraints' duals, and back."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from cvxpy.constraints import PSD, ExpCone, FiniteSet, PowCone3D, PowConeND

from lcpg_model.frontend.compiled import Compiled
from lcpg_model.frontend.cone_terms import matrix_dual
from lcpg_model.frontend.rows import ALGEBRAIC, Rows
from lcpg_model.graph.affine import NODE_SHIFT
from lcpg_model.linalg.arrays import Array, dense
from lcpg_model.model.rows import RowKind


def read_duals(source: Compiled) -> Array | None:
    given = [c.dual_value if isinstance(c, ALGEBRAIC) else None for c in source.constraints]
    return duals_by_row(source, given) if any(dual is not None for dual in given) else None


def duals_by_row(source: Compiled, by_constraint: list[Any]) -> Array:
    """Multipliers of the rows. Those of one entry share its dual."""
    duals, start = np.zeros(source.model.all_kinds.size), 0
    for given, blocks in zip(by_constraint, source.rows):
        for block in blocks or []:
            if given is not None and np.isfinite(given).all():
                shares = (np.ravel(given) / block.factor).real / np.bincount(block.entries)
                least = np.where(block.kinds == RowKind.EQUALITY, -np.inf, 0.0)
                duals[start : start + least.size] = np.maximum(shares[block.entries], least)
            start += block.kinds.size
    return duals


def by_entry(source: Compiled, by_row: Array) -> Iterator[Array | None]:
    """For each constraint, the multipliers of its entries. None for a cone that has no rows."""
    start = 0
    for blocks in source.rows:
        total: Any = None if blocks is None else 0.0
        for block in blocks or ():
            found = by_row[start : (start := start + block.kinds.size)]
            total = total + block.factor * np.bincount(block.entries, found)
        yield total


def store_duals(
    source: Compiled, by_row: Array, cones: list[Any], adjoints: dict[int, Array]
) -> None:
    """Set each constraint's dual, with CVXPY's signs. The variables must hold the point."""
    cone_duals = iter(cones)
    for constraint, blocks, own in zip(source.constraints, source.rows, by_entry(source, by_row)):
        if blocks is None or own is None:
            duals = next(cone_duals, [None] * len(constraint.dual_variables))
        elif isinstance(constraint, FiniteSet):
            duals = [None] * len(constraint.dual_variables)
        elif isinstance(constraint, ALGEBRAIC):
            duals = [own.reshape(constraint.expr.shape)[()]]
        else:
            duals = _cone_duals(constraint, own, [adjoints.get(n) for n in _nodes(blocks[0])])
        for variable, dual in zip(constraint.dual_variables, duals):
            variable.save_value(dual)


def _nodes(rows: Rows) -> list[int]:
    return (rows.vector.columns >> NODE_SHIFT).tolist()


@np.errstate(all="ignore")
def _smooth_cone_slopes(constraint: Any, multipliers: Array) -> list[Array]:
    """Of the multipliers times `cone_excess`, in each argument."""
    *firsts, last = (dense(arg.value) for arg in constraint.args)
    if isinstance(constraint, ExpCone):
        weights, ratio = multipliers.reshape(last.shape), firsts[1] / last
        return [weights, weights * (np.log(ratio) + 1), -weights * ratio]
    weights, powers = multipliers.reshape(last.shape, order="F"), constraint.alpha.value
    if isinstance(constraint, PowCone3D):
        shares = [powers.reshape(last.shape), 1 - powers.reshape(last.shape)]
        sizes = weights * np.abs(last)
    else:
        shares, sizes = [powers], np.ravel(weights * np.abs(last))
        sizes = sizes[:, None] if constraint.axis else sizes
    return [
        *(-sizes * share / base for share, base in zip(shares, firsts)),
        weights * np.sign(last),
    ]


def _cone_duals(constraint: Any, multipliers: Array, adjoints: list[Any]) -> list[Any]:
    value = dense(constraint.args[-1].value)
    if isinstance(constraint, ExpCone | PowCone3D | PowConeND):
        return [-np.nan_to_num(part) for part in _smooth_cone_slopes(constraint, multipliers)]
    if isinstance(constraint, PSD):
        if len(adjoints) == multipliers.size and all(part is not None for part in adjoints):
            return [np.reshape([matrix_dual(a, value.shape[-1]) for a in adjoints], value.shape)]
        lowest = np.linalg.eigh(value + np.swapaxes(value, -1, -2).conj())[1][..., :1]
        weights = multipliers.reshape(*value.shape[:-2], 1, 1)
        return [weights * lowest @ np.swapaxes(lowest, -1, -2).conj()]
    axis = constraint.axis if value.ndim == 2 else None
    lengths = np.maximum(np.sqrt((value**2).sum(axis=axis, keepdims=True)), 1e-300)
    return [
        multipliers,
        (-multipliers.reshape(lengths.shape) * value / lengths).reshape(len(value), -1),
    ]
