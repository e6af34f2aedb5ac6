"""Compares the derivatives that users' code returns with differences of its values."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from lcpg_model.autodiff.tape import Batch
from lcpg_model.graph.graph import VARIABLES
from lcpg_model.graph.op import Op, OpName
from lcpg_model.linalg.arrays import Array
from lcpg_model.model.instance import Instance
from lcpg_model.model.model import Model

# The lengths of the differences, as shares of an entry's size. A simulator's noise spoils a short
# one and a strong curvature a long one, so a derivative need agree with only one of them.
DIFFERENCE_LENGTHS = (1e-5, 1e-3, 1e-7)
# An entry near 0 counts as having this size.
LEAST_ENTRY_SIZE = 0.1
# A derivative may be off by this share of itself, beside what rounding does to the difference.
DERIVATIVE_TOLERANCE, VALUE_ROUNDING = 1e-3, 1e-13
# A wrong derivative is this many times further from the differences than two of those are apart.
CONFIDENCE = 10
# Up to this many entries of an argument are moved one by one. More are moved in as many groups, and
# only the worst group is then taken apart.
MOST_GROUPS = 50


class Mismatch(NamedTuple):
    """The derivative of one value in some entries of the argument, which are moved together."""

    error: float  # as a multiple of what is allowed
    output: int
    entries: Array
    claimed: float
    measured: float


def code_batches(model: Model) -> list[int]:
    """Return the positions on the tape of the functions that users have given as code."""
    tape = model.tape
    return [
        n for n in tape.varying if tape.batches[n].op.name in (OpName.CODE, OpName.SAMPLED_MEAN)
    ]


@np.errstate(all="ignore")
def wrong_derivative(nlp: Instance, x: Array) -> str:
    """Return a sentence that names a function whose derivative is wrong at `x`, or else nothing."""
    tape = nlp.model.tape
    trace = tape.run(x, nlp.parameters.ops)
    for number in code_batches(nlp.model):
        op, (point,) = trace.ops[number], trace.args[number]
        if not op.title:  # The compiler has made this sum from atoms.
            continue
        check = _Check(op, point, *_argument_range(nlp, tape.batches[number]))
        if found := check.worst(np.arange(point.size)):
            of_value = f"of value {found.output} " if check.value.size > 1 else ""
            return (
                f"The derivative that {op.title} returns disagrees with differences of its values. "
                f"The worst is that {of_value}in entry {found.entries[0]} of its argument, counted "
                f"row by row: it returns {found.claimed:.6g}, and they give {found.measured:.6g}."
            )
    return ""


def _argument_range(nlp: Instance, batch: Batch) -> tuple[Array, Array]:
    """Return the interval that the variables' bounds give each entry of a function's argument."""
    (arg,), (lower, upper) = batch.args, nlp.box
    if arg.blocks.keys() != {VARIABLES}:
        return np.full(arg.offset.size, -np.inf), np.full(arg.offset.size, np.inf)
    rows, columns, weights = arg.blocks[VARIABLES].triplets
    ends = np.sort([weights * lower[columns], weights * upper[columns]], axis=0)
    low, high = (arg.offset + np.bincount(rows, end, arg.offset.size) for end in ends)
    return low, high


class _Check:
    """One function at one point. Every difference stays within the range of its argument."""

    def __init__(self, op: Op, point: Array, lower: Array, upper: Array) -> None:
        self._op, self._point, self._room = op, point, {1: upper - point, -1: point - lower}
        self.value, saved = op.forward([point])
        (self._jacobian,) = op.pullback(sp.eye_array(self.value.size, format="csr"), saved)
        self._sizes = np.maximum(np.abs(point), LEAST_ENTRY_SIZE)
        self._sizes *= np.random.default_rng(0).uniform(0.5, 1, point.size)

    def worst(self, entries: Array) -> Mismatch | None:
        groups = np.array_split(entries, min(entries.size, MOST_GROUPS))
        found = filter(None, map(self._mismatch, groups))
        worst = max(found, key=lambda each: each.error, default=None)
        return self.worst(worst.entries) if worst and worst.entries.size > 1 else worst

    def _mismatch(self, entries: Array) -> Mismatch | None:
        """At a kink, the derivative need agree with the differences on one side only."""
        roomier = np.where(self._room[1] >= self._room[-1], 1, -1)
        found = None
        for signs in (roomier, -roomier):
            room = np.where(signs > 0, self._room[1], self._room[-1])
            reach = np.clip(room / (2 * max(DIFFERENCE_LENGTHS)), 0.0, self._sizes)
            move = np.zeros(self._point.size)
            move[entries] = (signs * reach)[entries]
            if not move.any():
                continue
            if (other := self._along(move, entries)) is None:
                return None
            found = found or other
        return found

    def _along(self, move: Array, entries: Array) -> Mismatch | None:
        claimed, estimates = self._jacobian @ move, []
        errors = np.full(claimed.size, np.inf)
        for length in DIFFERENCE_LENGTHS:
            near, far = (self._op.forward([self._point + k * length * move])[0] for k in (1, 2))
            estimates.append((4 * near - far - 3 * self.value) / (2 * length))
            allowed = DERIVATIVE_TOLERANCE * (np.abs(claimed) + np.abs(estimates[-1]))
            allowed += VALUE_ROUNDING * (np.abs(self.value).max() + np.abs(far).max()) / length
            errors = np.fmin(errors, np.abs(estimates[-1] - claimed) / allowed)
            if not (errors > 1).any():
                return None
        spread = np.fmin(*(np.abs(other - estimates[0]) for other in estimates[1:]))
        errors = np.where(np.abs(estimates[0] - claimed) > CONFIDENCE * spread, errors, 0.0)
        if not errors[output := int(errors.argmax())] > 1:
            return None
        unit = move[entries[0]] or 1.0
        measured = estimates[0][output] / unit
        return Mismatch(errors[output], output, entries, claimed[output] / unit, measured)
