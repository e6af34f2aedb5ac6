"""The kinks that a solution lies on. Rows hold it there, as they do on active constraints."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lcpg_model.autodiff.tape import Tape, Trace
from lcpg_model.errors import ModelError
from lcpg_model.graph.affine import Affine
from lcpg_model.linalg.arrays import Array, dense, largest
from lcpg_model.model.prox_terms import has_runs
from lcpg_model.ops.program import Program

# Another kind of kink shows as a change in the slopes, by this share of the largest.
JUMP = 0.1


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
        runs = slopes.reshape(weights.size, -1)
        margins = weights - np.linalg.norm(runs, axis=1)
        margins = np.minimum(margins, slopes) if op.name == "pos" else margins
        return margins[self.entries // runs.shape[1]]


def find_kinks(
    tape: Tape,
    trace: Trace,
    nearby: list[Trace],
    adjoints: dict[int, Array],
    name_of: Callable[[int], str],
) -> list[Kink]:
    """Those that carry weight, and lie about as close as the points `nearby` do."""
    kinks = []
    for number, weights in adjoints.items():
        batch = tape.batches[number]
        if not (
            batch.first.keepable and batch.op.kinked and (weights * batch.op.curvature > 0).any()
        ):
            continue
        name = name_of(batch.number)
        if not has_runs(batch.op):
            if isinstance(batch.op, Program) or _jumps(tape, number, trace, nearby):
                raise ModelError(
                    f"Derivatives do not cover {name}, where it has a tie such as a multiple "
                    "eigenvalue, or is the value of a program."
                )
            continue
        (arg,), runs = tape.arguments[number], trace.args[number][0].reshape(weights.size, -1)
        reach = np.max(
            [np.abs(t.args[number][0].reshape(runs.shape) - runs) for t in nearby], axis=0
        )
        reach, length = reach.max(axis=1, keepdims=True), runs.shape[1]
        reach[weights <= 0] = 0.0
        highest = None
        if batch.op.name == "max":
            is_near = runs.max(axis=1, keepdims=True) - runs < reach
            is_near[np.arange(weights.size), runs.argmax(axis=1)] = False
            entries = np.flatnonzero(is_near)
            highest = (length * np.arange(weights.size) + runs.argmax(axis=1))[entries // length]
        else:
            entries = np.flatnonzero((np.abs(runs) < reach).all(axis=1).repeat(length))
        if entries.size:
            rows = arg.take(entries) if highest is None else arg.take(entries) - arg.take(highest)
            kinks.append(Kink(number, entries, highest, rows, name))
    return kinks


def _jumps(tape: Tape, number: int, trace: Trace, nearby: list[Trace]) -> bool:
    op, ones = tape.batches[number].op, np.ones((1, tape.batches[number].size))
    here, *there = (dense(op.pullback(ones, t.saved[number])[0]) for t in (trace, *nearby))
    return any(largest(slopes - here) > JUMP * largest(here) for slopes in there)
