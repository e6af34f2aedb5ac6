"""The KKT system on the rows that hold a solution in place."""

from typing import Any

import numpy as np

from lcpg_model.autodiff.products import HessianProducts
from lcpg_model.autodiff.tape import Tape
from lcpg_model.errors import ModelError
from lcpg_model.graph.affine import concatenate
from lcpg_model.linalg.arrays import Array, largest
from lcpg_model.sensitivity.equations import Equations, Flat
from lcpg_model.sensitivity.kinks import Kink, find_kinks
from lcpg_model.sensitivity.lifted import Lifted

# A row or a kink this close, in the variables' lengths, is held at first. It is let go if a Newton
# step then gives its multiplier the wrong sign.
NEAR = 1e-4
ROW_REACH = 10  # a barrier leaves a row with a small multiplier this many times further off
# A multiplier that balances less than this share of the forces is 0. Its row could open either way.
WEAK = 1e-7
# A weak row matters if its multiplier moves, or any row if it cannot follow, by this share.
MATTERS = 1e-4
SHUT = 1e-10  # a row's slack, over its range
MOST_ROUNDS, MOST_NESTING = 8, 4


class ActiveSet:
    """`lengths` are the variables' own, and `duals` the constraints', by their ids."""

    def __init__(self, lifted: Lifted, point: Array, lengths: Array, duals: dict[int, Any]) -> None:
        self._lifted, self._point, rng = lifted, point, np.random.default_rng(0)
        self._lengths = np.append(lengths, np.zeros(point.size - lifted.size))
        move = (
            NEAR
            * self._lengths
            * rng.choice([-1, 1], point.size)
            * rng.uniform(0.5, 1.5, point.size)
        )
        self._nearby = [point + move, point - np.abs(move)]
        multipliers, is_equality = self._choose_rows(duals)
        tape = self._add_kinks(np.where(is_equality | (multipliers > 0), multipliers, 1.0))
        multipliers = np.append(
            multipliers, np.zeros(tape.outputs.offset.size - 1 - multipliers.size)
        )
        self._is_equality = np.append(
            is_equality, np.zeros(multipliers.size - is_equality.size, bool)
        )
        self._equations = equations = Equations(tape, point, self._lengths, self._is_equality)
        is_held, is_polished = np.ones(multipliers.size, dtype=bool), False
        for _ in range(MOST_ROUNDS):
            equations.factor(multipliers, is_held, ~is_held)
            step, multipliers = equations.newton_step()
            margins = self._margins(tape, multipliers) * equations.shares
            if (is_wrong := is_held & (margins < -WEAK)).any():
                # Pulling a slack row shut disturbs the multipliers of those that are shut already.
                is_slack = is_wrong & (np.abs(equations.values) > SHUT * equations.ranges)
                is_held = is_held & ~(is_slack if is_slack.any() else is_wrong)
                multipliers = multipliers * is_held
            elif is_polished or not (is_polished := equations.is_exact and equations.move(step)):
                break
        self._is_weak = is_held & (margins <= WEAK)
        equations.factor(multipliers, is_held, self._is_weak)

    def _choose_rows(self, duals: dict[int, Any]) -> tuple[Array, Array]:
        lifted, tape = (
            self._lifted,
            Tape(self._lifted.graph, concatenate([self._lifted.objective, self._lifted.rows])),
        )
        here, *there = (tape.outputs(tape.run(x).values) for x in (self._point, *self._nearby))
        reach = np.fmax(*(np.nan_to_num(np.abs(values - here)) for values in there))
        multipliers = np.concatenate([[], *(block.multipliers(duals) for block in lifted.blocks)])
        is_equality = (
            np.concatenate([[], *(np.full(b.vector.size, b.is_equality) for b in lifted.blocks)])
            > 0
        )
        forces = np.abs(multipliers) * reach[1:]
        has_force = forces * reach[1:] > NEAR * -here[1:] * max(reach[0], largest(forces))
        for constraint in lifted.uncovered:
            dual = duals.get(constraint.id)
            parts: Any = dual if isinstance(dual, list) else [] if dual is None else [dual]
            if any(largest(part) * NEAR > WEAK * reach[0] for part in parts):
                raise ModelError(
                    f"Derivatives do not cover {lifted.name(constraint)}, which is active. Write "
                    "it as an inequality between atoms."
                )
        self._rows = np.flatnonzero(is_equality | has_force | (-here[1:] <= ROW_REACH * reach[1:]))
        return multipliers[self._rows], is_equality[self._rows]

    def _add_kinks(self, weights: Array) -> Tape:
        """A kink inside a tied piece carries weight only once that tie has a row."""
        own = [self._lifted.objective, self._lifted.rows.take(self._rows)]
        tape = Tape(self._lifted.graph, concatenate(own))
        trace, *nearby = (tape.run(x) for x in (self._point, *self._nearby))
        self._kinks: list[Kink] = []
        for _ in range(MOST_NESTING):
            ties = [np.full(k.entries.size, NEAR * (k.highest is not None)) for k in self._kinks]
            adjoints = HessianProducts(
                tape, trace, np.concatenate([[1.0], weights, *ties])
            ).adjoints
            kinks = find_kinks(tape, trace, nearby, adjoints, self._lifted.name_of_kink)
            if sum(k.entries.size for k in kinks) == sum(map(len, ties)):
                break
            self._kinks, tape = (
                kinks,
                Tape(self._lifted.graph, concatenate(own + [k.rows for k in kinks])),
            )
        return tape

    def _margins(self, tape: Tape, multipliers: Array) -> Array:
        trace, start = self._equations.trace, self._rows.size
        adjoints = HessianProducts(tape, trace, np.append(1.0, multipliers)).adjoints
        margins = np.where(self._is_equality, np.inf, multipliers)
        for kink in self._kinks:
            own = slice(start, start := start + kink.entries.size)
            margins[own] = kink.margins(tape, trace, adjoints[kink.batch], multipliers[own])
        return margins

    def forward(self, move: Array, mattering: Array | bool = True) -> Array:
        """The variables' change, for this change of the Parameters' entries."""
        equations, size = self._equations, self._lifted.size
        move = np.append(np.zeros(size), move)
        pulls, shifts = -(equations.hessian @ move), -(equations.jacobian @ move)
        change, prices = self._solve(pulls, shifts)
        missed = np.abs(equations.jacobian @ change - shifts) * equations.is_held / equations.ranges
        scale = max(
            largest(shifts * equations.is_held / equations.ranges),
            largest(change[:size] / self._lengths[:size]),
        )
        self._refuse(
            missed > MATTERS * scale,
            "cannot follow the change together with the other active constraints",
        )
        self._refuse(self._opens(prices, pulls) & mattering, "is active with a multiplier of 0")
        return change[:size]

    def backward(self, gradient: Array) -> Array:
        """The slope of `gradient @ variables` in the Parameters' entries."""
        equations, size = self._equations, self._lifted.size
        pulls = np.append(gradient, np.zeros(self._point.size - size))
        change, prices = self._solve(pulls, np.zeros(self._is_weak.size))
        if (mattering := self._opens(prices, pulls)).any() or equations.is_exact:
            # One general change of the Parameters shows whether any would meet a kink.
            self.forward(np.random.default_rng(0).normal(size=self._point.size - size), mattering)
        return -(equations.hessian @ change + prices @ equations.jacobian)[size:]

    def _solve(self, pulls: Array, shifts: Array) -> tuple[Array, Array]:
        try:
            return self._equations.solve(pulls, shifts)
        except Flat as flat:
            moves = np.abs(flat.direction) / np.where(self._lengths > 0, self._lengths, 1.0)
            names = self._lifted.layout.names(moves > 0.1 * moves.max())
            raise ModelError(
                f"The solution is not differentiable, since it is not isolated: {names} can move "
                "at no cost. Fix them by a constraint, or add a small square to the objective."
            ) from None

    def _opens(self, prices: Array, pulls: Array) -> Array:
        forces = np.abs(prices) * self._equations.ranges
        return self._is_weak & (
            forces > MATTERS * max(largest(forces), largest(pulls * self._lengths))
        )

    def _refuse(self, rows: Array, reason: str) -> None:
        if not rows.any():
            return
        row, names = int(rows.argmax()), [k.name for k in self._kinks for _ in k.entries]
        is_own = row < self._rows.size
        name = (
            self._lifted.name_of_row(int(self._rows[row]))
            if is_own
            else names[row - self._rows.size]
        )
        raise ModelError(
            f"The solution is not differentiable here: {name} {reason}. Move the Parameters a "
            "little, and solve again."
        )
