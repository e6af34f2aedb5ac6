"""Products with the Hessian of a weighted sum of a tape's outputs, which is never formed."""

from typing import Any

import numpy as np

from lcpg_model.arrays import Array, dense
from lcpg_model.oracles.blocks import Gather
from lcpg_model.oracles.graph import NONLINEAR, VARIABLES
from lcpg_model.oracles.tape import Tape, Trace
from lcpg_model.oracles.threads import run_all


class HessianProducts:
    """Each product is a forward and a reverse sweep. A kink passes on one subgradient.

    With `kept`, the terms that a subproblem keeps exact add no curvature of their own. Those that
    it lists pass on these adjoints of their arguments.
    """

    def __init__(
        self, tape: Tape, trace: Trace, weights: Array, kept: dict[int, list[Array]] | None = None
    ) -> None:
        self._tape, self._trace = tape, trace
        self.adjoints: dict[int, Array] = {}
        _pull(tape.outputs, weights, self.adjoints)
        for number in reversed(tape.varying):
            sources = {source for arg in tape.batches[number].args for source in arg.blocks}
            if any(tape.batches[source].first.degree == NONLINEAR for source in sources):
                if kept and number in kept:
                    self.adjoints.pop(number, None)
                parts = self._pulled(number, self.adjoints, (kept or {}).get(number))
                self._pass_down(number, self.adjoints, parts)
        for number in () if kept is None else tape.varying:
            if (batch := tape.batches[number]).first.keepable and number in self.adjoints:
                own = self.adjoints[number]
                self.adjoints[number] = np.where(own * batch.op.curvature > 0, 0.0, own)

    def __matmul__(self, direction: Array) -> Array:
        tape, trace = self._tape, self._trace
        changes: dict[int, Array] = {VARIABLES: direction}
        moves: dict[int, list[Array]] = {}
        turns: dict[int, Array] = {}

        def forward(number: int) -> None:
            batch = tape.batches[number]
            moves[number] = [_push(arg, changes) for arg in batch.args]
            if number in tape.read_by_others:
                changes[number] = batch.op.pushforward(trace.call(number), moves[number])

        def backward(number: int) -> list[Array] | None:
            op, adjoint, own = tape.batches[number].op, self.adjoints.get(number), None
            if not op.linear and adjoint is not None and adjoint.any():
                own = op.hessian_product(trace.call(number), adjoint, moves[number])
            return self._pulled(number, turns, own)

        for level in tape.varying_levels:
            run_all(forward, level, tape.is_heavy)
        for level in reversed(tape.varying_levels):
            for number, parts in zip(level, run_all(backward, level, tape.is_heavy)):
                self._pass_down(number, turns, parts)
        return turns.get(VARIABLES, np.zeros(direction.size))

    def _pulled(
        self, number: int, sums: dict[int, Array], own: list[Array] | None
    ) -> list[Array] | None:
        """What has reached a batch, in terms of its arguments, plus `own`."""
        if number not in sums:
            return own
        pulled = self._tape.batches[number].op.pullback(
            sums[number][None, :], self._trace.saved[number]
        )
        parts = [dense(part)[0] for part in pulled]
        return parts if own is None else [a + b for a, b in zip(parts, own)]

    def _pass_down(self, number: int, sums: dict[int, Array], parts: list[Array] | None) -> None:
        for arg, part in zip(self._tape.batches[number].args, parts or ()):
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
