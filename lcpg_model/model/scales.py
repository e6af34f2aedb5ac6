"""How far a variable must move to matter, whatever its units and its origin."""

from typing import NamedTuple

import numpy as np

from lcpg_model.autodiff.blocks import Gather
from lcpg_model.autodiff.tape import Tape, Trace
from lcpg_model.linalg.arrays import Array


class Sizes(NamedTuple):
    """At a point. None of them depends on the variables' units or origin, or on a constant."""

    lengths: Array  # of the variables
    rows: Array  # how far each ranges within those lengths
    objective: float  # likewise
    atoms: float  # the present size of the objective's terms, without the affine ones


class Lengths:
    """A variable's length is the move that changes the arguments it feeds by their own size, or by
    1 if that is more. A change of units or origin leaves every argument as it was.

    One that feeds no atom is measured by the nonlinear rows it is in, or else by its own size.
    """

    def __init__(self, tape: Tape) -> None:
        size, outputs = tape.batches[0].size, tape.outputs
        self._linear = outputs.blocks.get(0)
        atoms = {source: block for source, block in outputs.blocks.items() if source}
        self._atoms = Gather(atoms, 0 * outputs.offset)
        self._reads = [
            (number, place, *arg.blocks[0].triplets)
            for number in tape.varying
            for place, arg in enumerate(tape.batches[number].args)
            if 0 in arg.blocks
        ]
        self._squares = np.zeros(size)
        for *_, columns, weights in self._reads:
            self._squares += np.bincount(columns, weights * weights, size)
        self._in_rows: list[Array] = []
        if block := self._linear:
            rows, columns, _ = block.triplets
            if (own := (rows > 0) & (self._squares[columns] == 0)).any():
                self._in_rows = [part[own] for part in block.triplets]

    def __call__(self, trace: Trace) -> Array:
        x = trace.values[0]
        sizes = np.zeros(x.size)
        for number, place, rows, columns, _ in self._reads:
            sizes += np.bincount(columns, np.fmax(trace.args[number][place][rows] ** 2, 1), x.size)
        lengths = np.sqrt(sizes / self._squares)
        if self._in_rows:
            rows, columns, weights = self._in_rows
            np.fmin.at(lengths, columns, self.of_atoms(trace, 1.0)[rows] / np.abs(weights))
        return np.where(np.isfinite(lengths), lengths, np.maximum(np.abs(x), 1.0))

    def of_atoms(self, trace: Trace, least: float) -> Array:
        """For each output, the sum of its atoms' sizes, none of which counts as below `least`."""
        read = self._atoms.blocks
        sizes = [np.fmax(np.abs(v), least) if n in read else v for n, v in enumerate(trace.values)]
        return self._atoms.magnitudes(sizes)

    def spans(self, trace: Trace, lengths: Array) -> Array:
        """About how far each output ranges within the lengths. No slope at a cusp inflates it."""
        return self.of_atoms(trace, 1.0) + (self._linear.absolute @ lengths if self._linear else 0)
