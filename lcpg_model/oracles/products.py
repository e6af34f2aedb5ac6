"""Products with the Hessian of a weighted sum of a tape's outputs, which is never formed."""

from typing import Any

import numpy as np

from lcpg_model.arrays import Array, dense
from lcpg_model.oracles.blocks import Gather
from lcpg_model.oracles.graph import NONLINEAR, VARIABLES
from lcpg_model.oracles.tape import Tape, Trace


class HessianProducts:
    """Each product is a forward and a reverse sweep. A kink passes on one subgradient.

    With `kept`, the terms that a subproblem keeps exact add no curvature of their own. Those that
    it lists pass on these adjoints of their arguments.
    """

    def __init__(
        self, tape: Tape, trace: Trace, weights: Array, kept: dict[int, list[Array]] | None = None
    ) -> None:
        self._tape, self._trace = tape, trace
        self._adjoints: dict[int, Array] = {}
        _pull(tape.outputs, weights, self._adjoints)
        for number in reversed(tape.varying):
            sources = {source for arg in tape.batches[number].args for source in arg.blocks}
            if any(tape.batches[source].first.degree == NONLINEAR for source in sources):
                if kept and number in kept:
                    self._adjoints.pop(number, None)
                self._pass_down(number, self._adjoints, (kept or {}).get(number))
        for number in () if kept is None else tape.varying:
            if (batch := tape.batches[number]).first.keepable and number in self._adjoints:
                own = self._adjoints[number]
                self._adjoints[number] = np.where(own * batch.op.curvature > 0, 0.0, own)

    def __matmul__(self, direction: Array) -> Array:
        tape, trace = self._tape, self._trace
        changes, moves = {VARIABLES: direction}, {}
        for number in tape.varying:
            batch = tape.batches[number]
            moves[number] = [_push(arg, changes) for arg in batch.args]
            if number in tape.read_by_others:
                changes[number] = batch.op.pushforward(trace.call(number), moves[number])
        turns: dict[int, Array] = {}
        for number in reversed(tape.varying):
            op, adjoint, own = tape.batches[number].op, self._adjoints.get(number), None
            if not op.linear and adjoint is not None and adjoint.any():
                own = op.hessian_product(trace.call(number), adjoint, moves[number])
            self._pass_down(number, turns, own)
        return turns.get(VARIABLES, np.zeros(direction.size))

    def _pass_down(self, number: int, sums: dict[int, Array], own: list[Array] | None) -> None:
        batch, parts = self._tape.batches[number], own
        if number in sums:
            pulled = batch.op.pullback(sums[number][None, :], self._trace.saved[number])
            parts = [dense(part)[0] for part in pulled]
            parts = parts if own is None else [a + b for a, b in zip(parts, own)]
        for arg, part in zip(batch.args, parts or ()):
            _pull(arg, part, sums)


def _push(gather: Gather, changes: dict[int, Array]) -> Array:
    parts = [
        block @ changes[source] for source, block in gather.blocks.items() if source in changes
    ]
    return sum(parts[1:], parts[0]) if parts else np.zeros(gather.offset.size)


def _pull(gather: Gather, adjoint: Array, sums: dict[int, Any]) -> None:
    for source, block in gather.blocks.items():
        part = block.pull(adjoint[None, :])[0]
        sums[source] = sums[source] + part if source in sums else part
