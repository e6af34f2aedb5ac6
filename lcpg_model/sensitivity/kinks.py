"""The kinks that a solution lies on. Rows hold it there, as they do on active constraints."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lcpg_model.autodiff.products import HessianProducts
from lcpg_model.autodiff.tape import Tape, Trace
from lcpg_model.errors import ModelError
from lcpg_model.graph.affine import Affine
from lcpg_model.graph.op import Call, Op, OpName
from lcpg_model.linalg.arrays import Array
from lcpg_model.model.prox_terms import is_max_or_norm
from lcpg_model.ops.program import Program
from lcpg_model.sensitivity.knots import bends, slopes_of

# A row or a kink this close, in the variables' lengths, is held at first. It is let go if a Newton
# step then gives its multiplier the wrong sign.
HELD_WITHIN = 1e-4
# Newton steps end at this length. What is then as close as this counts as touching.
TOUCHING = 1e-7


@dataclass(frozen=True)
class Kink:
    """Of one batch: each row holds an entry of the argument at 0, or level with a pivot.

    A pivot is the highest entry of a maximum, or the lowest that a sum of the largest counts.
    """

    batch: int
    op: Op
    length: int  # of a segment
    entries: Array
    pivots: Array | None
    start: Array  # the argument at the solver's point
    rows: Affine
    span: slice  # of those, among all the rows
    crossings: Array  # how many Newton steps have crossed each
    name: str

    def on_one_piece(self, arg: Array, is_held: Array, leans: Array) -> Array:
        """An argument with the slopes that the entries should have, whatever rounding does.

        One that was let go leans to the side that its multiplier showed.
        """
        arg, own = arg.copy(), is_held[self.span]
        if self.pivots is None:
            arg[self.entries] = np.where(own, 0.0, arg[self.entries] + leans[self.span])
        else:
            tied = np.unique(self.pivots[own] // self.length)
            arg.reshape(-1, self.length)[tied] = self.start.reshape(-1, self.length)[tied]
        return arg

    def sides(self, trace: Trace, weights: Array, multipliers: Array) -> Array:
        """The way in which the multipliers would open each row."""
        slopes = self.subgradient(trace, weights, multipliers)
        if self.op.name is OpName.POS:
            return slopes - weights[self.entries] / 2
        return slopes if self.pivots is None else 0 * slopes

    def subgradient(self, trace: Trace, weights: Array, multipliers: Array) -> Array:
        """Times the weights, at the held entries."""
        own = slopes_of(self.op, weights, trace.saved[self.batch])[self.entries]
        return own + multipliers[self.span]

    def margins(self, trace: Trace, weights: Array, multipliers: Array) -> Array:
        """How far inside the subdifferential each row's multiplier lies."""
        slopes, segments = (
            self.subgradient(trace, weights, multipliers),
            self.entries // self.length,
        )
        own = weights[segments]
        if self.op.name is OpName.POS:
            return np.minimum(slopes, own - slopes)
        if self.pivots is None:
            return own - np.sqrt(np.bincount(segments, slopes**2))[segments]
        rest = slopes_of(self.op, weights, trace.saved[self.batch])[self.pivots]
        rest -= np.bincount(segments, multipliers[self.span])[segments]
        caps = [own - slopes, own - rest] * (self.op.name is OpName.DOTSORT)
        return np.min([slopes, rest, *caps], axis=0)


def largest_count(op: Op) -> float:
    """How many of the largest entries it sums, or 0 if it is no such sum."""
    if op.name is not OpName.DOTSORT:
        return float(op.name is OpName.MAX)
    assert isinstance(op.constants, bytes)
    count = (weights := np.frombuffer(op.constants)[::-1]).sum()
    return count * np.allclose(weights, np.clip(count - np.arange(weights.size), 0, 1), 0, 1e-12)


def has_rows(op: Op) -> bool:
    """Whether rows can hold a point on its kinks."""
    return is_max_or_norm(op) or largest_count(op) > 0


def run_on_face(tape: Tape, kinks: list[Kink], is_held: Array, leans: Array, point: Array) -> Trace:
    """As `tape.run`, but each held kink is replaced by one of its tangents."""
    ops, by_batch = [batch.op for batch in tape.batches], {kink.batch: kink for kink in kinks}
    trace = Trace(ops, [None], [point], [None])
    for number, batch in enumerate(tape.batches[1:], 1):
        at = args = [gather(trace.values) for gather in batch.args]
        if kink := by_batch.get(number):
            at = [kink.on_one_piece(args[0], is_held, leans)]
        value, saved = batch.op.forward(at)
        trace.args.append(args)
        trace.saved.append(saved)
        trace.values.append(batch.op.pushforward(Call(at, value, saved), args) if kink else value)
    return trace


def convex_kinks(tape: Tape, adjoints: dict[int, Array]) -> list[int]:
    """The batches in which some kink carries weight."""
    return [
        number
        for number, weights in adjoints.items()
        if (op := tape.batches[number].op).kinked
        and tape.batches[number].first.has_prox
        and (weights * op.curvature > 0).any()
    ]


class Distances:
    """Of a batch's entries from their kinks. The traces are at a point, and `HELD_WITHIN` of it."""

    def __init__(self, number: int, weights: Array, traces: list[Trace]) -> None:
        self._number, self._op, self._shape = number, traces[0].ops[number], (weights.size, -1)
        self._start, *nearby = map(self._segments, traces)
        self._radii = np.abs(nearby - self._start).max(axis=(0, 2))[:, None]
        self._counts = np.broadcast_to(
            (weights[:, None] > 0) & (self._radii > 0), self._start.shape
        )
        self.length, self.pivots = self._start.shape[1], None
        if largest_count(self._op):
            ones = np.ones(weights.size)
            self._piece = slopes_of(self._op, ones, traces[0].saved[number]).reshape(self._shape)
            counted = np.where(self._piece > 0, self._start, np.inf)
            lowest = np.lexsort((counted, np.where(self._piece > 0, self._piece, np.inf)))[:, 0]
            self.pivots = self.length * np.arange(weights.size) + lowest

    def _segments(self, trace: Trace) -> Array:
        return trace.args[self._number][0].reshape(self._shape)

    def within(self, distance: float, trace: Trace) -> Array:
        """The entries that this trace has so near their kinks, or beyond them."""
        segments, start = self._segments(trace), self._start
        radii = distance / HELD_WITHIN * self._radii
        if self.pivots is None:
            outward = np.nan_to_num(start / np.linalg.norm(start, axis=1, keepdims=True))
            return (self._counts & ((segments * outward).sum(axis=1)[:, None] < radii)).ravel()
        gaps = segments.ravel()[self.pivots, None] - segments
        is_near = self._counts & (np.where(self._piece > 0, -gaps, gaps) < radii)
        is_near.flat[self.pivots] = False
        # A tie among entries of one weight is no kink.
        is_kink = is_near & (self._piece != self._piece.ravel()[self.pivots, None])
        return (is_near & is_kink.any(axis=1, keepdims=True)).ravel()


def find_kinks(
    tape: Tape,
    traces: list[Trace],
    ends: list[Trace],
    adjoints: dict[int, Array],
    first_row: int,
    name_of: Callable[[int], str],
) -> list[Kink]:
    """Those near the first trace, and those that a step from it to one of the ends has crossed."""
    kinks = []
    for number in convex_kinks(tape, adjoints):
        batch, op, weights = tape.batches[number], tape.batches[number].op, adjoints[number]
        if not has_rows(op):
            if isinstance(op, Program) or (bends(number, traces) & (weights > 0)).any():
                raise ModelError(
                    f"Derivatives do not cover {name_of(batch.number)}, where it has a tie such as "
                    "a multiple eigenvalue or a zero singular value, or is the value of a program."
                )
            continue
        distances = Distances(number, weights, traces)
        is_near = distances.within(HELD_WITHIN, traces[0])
        # A solver that has put most of them exactly there is believed, until a step crosses one.
        is_on = distances.within(TOUCHING, traces[0])
        if not ends and 2 * is_on.sum() > is_near.sum():
            is_near = is_on
        crossings = sum((distances.within(TOUCHING, end) for end in ends), 0 * is_near)
        if (entries := np.flatnonzero(is_near + crossings)).size:
            (arg,), length = tape.arguments[number], distances.length
            pivots = None if distances.pivots is None else distances.pivots[entries // length]
            rows = arg.take(entries) if pivots is None else arg.take(entries) - arg.take(pivots)
            span, name = slice(first_row, first_row := first_row + rows.size), name_of(batch.number)
            start = traces[0].args[number][0]
            kinks.append(
                Kink(
                    number, op, length, entries, pivots, start, rows, span, crossings[entries], name
                )
            )
    return kinks


def adjoints_of(tape: Tape, trace: Trace, multipliers: Array) -> dict[int, Array]:
    """Each batch's weights in the Lagrangian."""
    return HessianProducts(tape, trace, np.append(1.0, multipliers)).adjoints
