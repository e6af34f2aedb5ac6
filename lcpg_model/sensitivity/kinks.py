"""The kinks that a solution lies on. Rows hold it there, as they do on active constraints."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lcpg_model.autodiff.products import HessianProducts
from lcpg_model.autodiff.tape import Tape, Trace
from lcpg_model.errors import ModelError
from lcpg_model.graph.affine import Affine
from lcpg_model.graph.op import OpName
from lcpg_model.linalg.arrays import Array, dense, largest
from lcpg_model.model.prox_terms import is_max_or_norm
from lcpg_model.ops.program import Program

# Another kind of kink shows as a change in the slopes, by this share of the largest.
SLOPE_JUMP = 0.1


@dataclass(frozen=True)
class Kink:
    """Of one batch: each row holds an entry of the argument at 0, or level with the highest."""

    batch: int
    entries: Array
    highest: Array | None
    rows: Affine
    name: str

    def margins(self, tape: Tape, trace: Trace, weights: Array, multipliers: Array) -> Array:
        """How far inside the subdifferential each row's multiplier lies."""
        op = tape.batches[self.batch].op
        slopes = dense(op.pullback(weights[None, :], trace.saved[self.batch])[0]).ravel().copy()
        slopes[self.entries] += multipliers
        if self.highest is not None:
            np.subtract.at(slopes, self.highest, multipliers)
            return np.minimum(slopes[self.entries], np.abs(slopes[self.highest]))
        segments = slopes.reshape(weights.size, -1)
        margins = weights - np.linalg.norm(segments, axis=1)
        margins = np.minimum(margins, slopes) if op.name is OpName.POS else margins
        return margins[self.entries // segments.shape[1]]


def find_kinks(
    tape: Tape, traces: list[Trace], multipliers: Array, name_of: Callable[[int], str]
) -> list[Kink]:
    """Those that carry weight, and lie about as close to the first trace as the others do."""
    kinks = []
    for number, weights in HessianProducts(tape, traces[0], multipliers).adjoints.items():
        batch, op = tape.batches[number], tape.batches[number].op
        if not (batch.first.has_prox and op.kinked and (weights * op.curvature > 0).any()):
            continue
        if not is_max_or_norm(op):
            if isinstance(op, Program) or _jumps(tape, number, traces):
                raise ModelError(
                    f"Derivatives do not cover {name_of(batch.number)}, where it has a tie such as "
                    "a multiple eigenvalue, or is the value of a program."
                )
            continue
        segments, *nearby = (trace.args[number][0].reshape(weights.size, -1) for trace in traces)
        radii = np.abs(nearby - segments).max(axis=(0, 2))[:, None]
        radii[weights <= 0] = 0.0
        (arg,), length, highest = tape.arguments[number], segments.shape[1], None
        if op.name is OpName.MAX:
            is_near = segments.max(axis=1, keepdims=True) - segments < radii
            tops = length * np.arange(weights.size) + segments.argmax(axis=1)
            entries = np.setdiff1d(np.flatnonzero(is_near), tops)
            highest = tops[entries // length]
        else:
            entries = np.flatnonzero((np.abs(segments) < radii).all(axis=1).repeat(length))
        if entries.size:
            rows = arg.take(entries) if highest is None else arg.take(entries) - arg.take(highest)
            kinks.append(Kink(number, entries, highest, rows, name_of(batch.number)))
    return kinks


def _jumps(tape: Tape, number: int, traces: list[Trace]) -> bool:
    op, ones = tape.batches[number].op, np.ones((1, tape.batches[number].size))
    here, *nearby = (dense(op.pullback(ones, trace.saved[number])[0]) for trace in traces)
    return any(largest(slopes - here) > SLOPE_JUMP * largest(here) for slopes in nearby)
