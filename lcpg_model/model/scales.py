"""How far a variable must move to matter, whatever its units and its origin."""

from typing import NamedTuple

import numpy as np

from lcpg_model.autodiff.blocks import Gather
from lcpg_model.autodiff.tape import Tape, Trace
from lcpg_model.graph.graph import VARIABLES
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
        size, outputs = tape.batches[VARIABLES].size, tape.outputs
        self._linear = outputs.blocks.get(VARIABLES)
        atoms = {source: block for source, block in outputs.blocks.items() if source}
        self._atoms = Gather(atoms, 0 * outputs.offset)
        self._args = [
            (number, place)
            for number in tape.varying
            for place, arg in enumerate(tape.batches[number].args)
            if VARIABLES in arg.blocks
        ]
        reads = [tape.batches[number].args[place].blocks[VARIABLES] for number, place in self._args]
        heights = np.cumsum([0] + [block.shape[0] for block in reads]).tolist()
        parts = [(b.triplets[0] + height, *b.triplets[1:]) for b, height in zip(reads, heights)]
        none = np.zeros(0, dtype=int)
        self._rows, self._columns, weights = map(np.concatenate, zip((none, none, none), *parts))
        self._squares = np.bincount(self._columns, weights * weights, size)
        self._in_rows: list[Array] = []
        if block := self._linear:
            rows, columns, _ = block.triplets
            if (own := (rows > 0) & (self._squares[columns] == 0)).any():
                self._in_rows = [part[own] for part in block.triplets]

    def __call__(self, trace: Trace, atoms: Array) -> Array:
        """`atoms` is the second of `of_atoms`."""
        x = trace.values[VARIABLES]
        args = np.concatenate([x[:0], *(trace.args[number][place] for number, place in self._args)])
        sizes = np.bincount(self._columns, np.fmax(args * args, 1)[self._rows], x.size)
        lengths = np.sqrt(sizes / self._squares)
        if self._in_rows:
            rows, columns, weights = self._in_rows
            np.fmin.at(lengths, columns, atoms[rows] / np.abs(weights))
        return np.where(np.isfinite(lengths), lengths, np.maximum(np.abs(x), 1.0))

    def of_atoms(self, trace: Trace) -> tuple[float, Array]:
        """The sum of the sizes of the objective's atoms; and that of each output's, with none
        counted as below 1. No slope at a cusp inflates them.
        """
        read = self._atoms.blocks
        least = [np.fmax(np.abs(v), 1.0) if n in read else v for n, v in enumerate(trace.values)]
        return self._atoms.magnitudes(trace.values)[0], self._atoms.magnitudes(least)

    def of_affine_terms(self, lengths: Array) -> Array | float:
        """How far those of each output range within the lengths."""
        return self._linear.absolute @ lengths if self._linear else 0.0
