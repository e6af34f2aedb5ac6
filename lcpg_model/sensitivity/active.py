"""Derivatives from the KKT system on the rows that hold a solution in place."""

from typing import Any

import numpy as np

from lcpg_model.autodiff.products import HessianProducts
from lcpg_model.linalg.arrays import Array, largest
from lcpg_model.sensitivity.face import MATTERS, ActiveFace, not_differentiable, probes
from lcpg_model.sensitivity.kinks import TOUCHING, adjoints_of
from lcpg_model.sensitivity.knots import bends, piecewise_batches, shifts
from lcpg_model.sensitivity.lifted import Lifted


class ActiveSet:
    """`lengths` are the variables' own, and `duals` the constraints', by their ids.

    The point starts with the variables. Any other entry that is no Parameter's is free to move.
    """

    def __init__(self, lifted: Lifted, point: Array, lengths: Array, duals: dict[int, Any]) -> None:
        self._lifted, self._size = lifted, lifted.size
        self._given = lifted.layout.entries(lifted.parameters)
        self._lengths = np.append(lengths, np.maximum(np.abs(point[lengths.size :]), 1.0))
        self._spans, given = self._lengths.copy(), np.abs(point[self._given])
        self._spans[self._given] = np.maximum(given, given.mean() if given.any() else 1.0)
        self._lengths[self._given] = self._lengths[lifted.is_integer] = 0.0
        self._face = face = ActiveFace(lifted, point, self._lengths, duals)
        self._equations = face.equations
        self._knots = self._find_knots()

    def _find_knots(self) -> dict[int, Array]:
        """By batch, how far each argument on a knot must move to matter. Others have infinity."""
        face, tape, here = self._face, self._face.tape, self._equations.trace
        if not (batches := piecewise_batches(tape)):
            return {}
        point, moves = here.values[0], probes(TOUCHING * self._spans)
        nearby = [tape.run(point + move) for move in moves]
        # A weak row has no weight yet, and nor has a squared hinge, but a move gives them some.
        multipliers = face.multipliers + face.is_weak / self._equations.shares
        knots = {}
        for number in batches:
            is_on, batch = bends(number, [here, *nearby]), tape.batches[number]
            is_on[face.settled_entries(number) // (batch.widths[0] // batch.size)] = False
            if is_on.any():
                around = nearby + [tape.run(point - move) for move in moves]
                is_on &= np.any([adjoints_of(tape, t, multipliers)[number] for t in around], axis=0)
            if is_on.any():
                usual = np.maximum(*(shifts(number, here, trace) for trace in nearby))
                knots[number] = np.where(is_on, MATTERS * usual, np.inf)
        return knots

    def _knots_crossed(self, change: Array) -> set[int]:
        if not (self._knots and change.any()):
            return set()
        here, move = self._equations.trace, TOUCHING * change / largest(change / self._spans)
        start, end = (self._face.tape.run(here.values[0] + each) for each in (0, move))
        return {n for n, least in self._knots.items() if (shifts(n, start, end) > least).any()}

    def forward(self, move: Array) -> Array:
        """The variables' change, for this change of the Parameters' entries."""
        return self._change(move, self._face.is_weak, set(self._knots))[: self._size]

    def backward(self, gradient: Array) -> Array:
        """The slope of `gradient @ variables` in the Parameters' entries."""
        equations, right = self._equations, np.pad(gradient, (0, self._lengths.size - self._size))
        change, multipliers = equations.solve(right, np.zeros(equations.values.size))
        weak, knots = self._opens(multipliers, right), self._knots_crossed(change)
        if weak.any() or knots or self._face.is_dependent.any():
            # One general change of the Parameters shows whether any would meet a kink.
            noise = np.random.default_rng(0).normal(size=self._given.size)
            self._change(noise * self._spans[self._given], weak, knots)
        return -(equations.hessian @ change + equations.force_of(multipliers))[self._given]

    def _change(self, given: Array, weak: Array, knots: set[int]) -> Array:
        """Of the whole point. It is refused if it opens one of these rows or crosses a knot."""
        equations, face, move = self._equations, self._face, np.zeros(self._lengths.size)
        move[self._given], per_range = given, face.is_held / equations.ranges
        right, levels = -(equations.hessian @ move), -(equations.jacobian @ move)
        change, multipliers = equations.solve(right, levels)
        missed = np.abs(equations.jacobian @ change - levels) * per_range
        scale = max(
            largest(levels * per_range),
            equations.length(change),
            TOUCHING * largest(move / self._spans),
        )
        reason = "cannot follow the change together with the other active constraints"
        face.refuse(missed > MATTERS * scale, reason)
        face.refuse(self._opens(multipliers, right) & weak, "is active with a multiplier of 0")
        change = change + move
        for number in sorted(self._knots_crossed(change) & knots):
            name = self._lifted.name_of_kink(face.tape.batches[number].number)
            raise not_differentiable(f"the change crosses {name}, where a slope or curvature jumps")
        if self._face.is_dependent.any():
            # Other multipliers would do as well, and must give the same answer.
            other = HessianProducts(face.tape, equations.trace, np.append(0.0, face.dependence))
            force = np.nan_to_num(other @ change)
            if (
                largest(force * self._lengths * equations.is_free)
                > MATTERS * scale * equations.scale
            ):
                is_other = equations.length(equations.solve(force, 0 * levels)[0]) > MATTERS * scale
                reason = "touches other active constraints that curve differently"
                face.refuse(self._face.is_dependent & is_other, reason)
        return change

    def _opens(self, multipliers: Array, right: Array) -> Array:
        terms = np.abs(multipliers) * self._equations.ranges
        scale = max(largest(terms), largest(right * self._lengths))
        return self._face.is_weak & (terms > MATTERS * scale)
