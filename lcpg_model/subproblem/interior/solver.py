"""A primal-dual interior point method for the subproblem: Mehrotra's predictor and corrector.

Newton's method is indifferent to the units of rows and objective, and so is every rule here for
starting, regularising and stopping. That takes the place of an explicit equilibration.

Once the tight pairs can be told from the others, Newton's method on that face finishes the solve
with exact zeros. The warm start's face is tried first, since it rarely changes late in a run.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from lcpg_model.linalg.arrays import Array
from lcpg_model.subproblem.data import Request, Solution, Subproblem
from lcpg_model.subproblem.interior.conditions import Conditions, Linearisation, Point, Residuals
from lcpg_model.subproblem.interior.quality import Quality, feasible_distance, judge, snapped
from lcpg_model.subproblem.interior.start import Scales, centered_point, guess_scales, warm_face
from lcpg_model.subproblem.options import iteration_limit
from lcpg_model.subproblem.presolve import solve_presolved

SHORT_STEP = 0.1
OUTGROWN = 100  # how far the predicted solution must exceed the start for a restart
MOST_RESTARTS = 6
PATIENCE = 30  # steps without progress before giving up
SHORT_PATIENCE = 3  # the same, with an acceptable point in hand or a restart to turn to
USABLE_VIOLATION = 1e-6
IMPLAUSIBLE = 1e6  # a distance to the feasible set, relative to the step's size


class InteriorPoint:
    """Solves any subproblem without `kept` terms or cones, in at most `max_iter` Newton steps."""

    name = "IPM"

    def __init__(self, max_iter: int = 200) -> None:
        self.max_iter = iteration_limit(self.name, max_iter)

    def solve(self, problem: Subproblem, request: Request) -> Solution | None:
        if problem.kept or problem.cones is not None:
            return None
        with np.errstate(all="ignore"):  # overflow shows as a non-finite error, which ends the run
            return solve_presolved(problem, request, self._run)

    def _run(self, problem: Subproblem, request: Request) -> Solution | None:
        return _Run(problem, request, self.max_iter).solve()


class _Iterate(NamedTuple):
    point: Point
    reach: Array  # how far each variable moved to get here
    contrast: Array  # per pair: -1 if its slack is vanishing, 1 if its dual is, 0 if unknown


class _Record:
    """The best point so far, and how many steps have passed without progress."""

    def __init__(self, point: Point, quality: Quality) -> None:
        self.point, self.quality = point, quality
        self.idle, self.lowest_error, self.farthest = 0, np.inf, 0.0

    def note(self, point: Point, quality: Quality, distance: float) -> None:
        if quality.rank() < self.quality.rank():
            self.point, self.quality = point, quality
        self.idle += 1
        if quality.error < 0.7 * self.lowest_error:
            self.idle, self.lowest_error = 0, quality.error
        if distance > 1.5 * self.farthest:  # progress towards a proof of infeasibility
            self.idle, self.farthest = 0, distance

    @property
    def is_final(self) -> bool:
        patience = SHORT_PATIENCE if self.quality.acceptable else PATIENCE
        return self.quality.finished or self.idle > patience


class _Run:
    def __init__(self, problem: Subproblem, request: Request, max_iter: int) -> None:
        self.problem, self.request, self.max_iter = problem, request, max_iter
        self.conditions = Conditions(problem)
        self.scales = self.first_scales = guess_scales(self.conditions, request.step_size)
        self.iterations = self.restarts = 0
        self.last_face = np.zeros(0, bool)

    def solve(self) -> Solution | None:
        point, tight = warm_face(self.conditions, self.request.multipliers)
        return self._solve_face(point, tight, self.scales.reach, swaps=3) or self._follow_path()

    def _follow_path(self) -> Solution | None:
        conditions, iterate = self.conditions, self._start(self.scales)
        record = _Record(iterate.point, Quality(np.inf, np.inf, False, False, False))
        with suppress(np.linalg.LinAlgError):
            while True:
                point, scales = iterate.point, self.scales
                residuals = conditions.residuals(point)
                quality = self._judge(point, residuals)
                if not np.isfinite(quality.error):
                    break
                distance = feasible_distance(conditions, point, residuals, self.first_scales)
                if distance > IMPLAUSIBLE:
                    return None
                record.note(point, quality, distance)
                if record.is_final or self.iterations >= self.max_iter:
                    break
                if solution := self._try_face(iterate, quality):
                    return solution
                # A start that was too small leaves residuals that outweigh the gap.
                may_restart = (
                    self.restarts < MOST_RESTARTS
                    and quality.error > 1.5 * (point.slacks @ point.duals)
                    and (distance == 0 or record.idle > SHORT_PATIENCE)
                )
                iterate = self._advance(iterate, residuals, may_restart)
                if self.scales is not scales:
                    record.lowest_error = np.inf
        if record.quality.violation > USABLE_VIOLATION:
            return None
        point = snapped(conditions, record.point, self.first_scales, self.request.accuracy)
        return self._solution(point, record.quality)

    def _try_face(self, iterate: _Iterate, quality: Quality) -> Solution | None:
        """Jump to the face that the iterates are nearing, if it is clear and has not been tried."""
        if quality.error > 0.1 * self.scales.energy or (np.abs(iterate.contrast) < 0.5).any():
            return None
        tight = iterate.contrast < 0
        if np.array_equal(tight, self.last_face):
            return None
        self.last_face = tight
        return self._solve_face(iterate.point, tight, iterate.reach, swaps=1)

    def _start(self, scales: Scales) -> _Iterate:
        self.scales = scales
        point = centered_point(self.conditions, scales)
        return _Iterate(point, scales.reach, np.zeros(point.slacks.size))

    def _advance(self, iterate: _Iterate, residuals: Residuals, may_restart: bool) -> _Iterate:
        """One predictor-corrector step, or a new start if the solution has outgrown the last."""
        point = iterate.point
        slacks, duals = point.slacks, point.duals
        self.iterations += 1
        newton = Linearisation(self.conditions, point, residuals, slacks / duals, iterate.reach)
        predictor = newton.direction(-slacks, residuals, refinements=0)
        slack_rates, dual_rates = predictor.slacks / slacks, predictor.duals / duals
        length = -1 / np.minimum(slack_rates, dual_rates).min(initial=-1)
        if may_restart and length < SHORT_STEP:
            scales = self.scales.covering(self.conditions, point.moved(predictor, 1))
            if scales.product > OUTGROWN * self.scales.product:
                self.restarts += 1
                return self._start(scales)

        products = slacks * duals
        predicted = products @ ((1 + length * slack_rates) * (1 + length * dual_rates))
        shrink = np.clip(predicted / products.sum(), 0, 1) if slacks.size else 0.0
        target = shrink**3 * products.sum() / max(slacks.size, 1)
        # A blocked predictor says little about the second-order terms.
        trust = 1 if length > SHORT_STEP else length**2 / SHORT_STEP
        targets = (target - trust * predictor.slacks * predictor.duals) / duals - slacks
        direction = newton.direction(targets, self._bent(residuals, predictor, length), 1)
        # Going ever nearer the boundary as the predictor improves makes the end superlinear.
        fraction = 1 - min(0.01, max(shrink, 1e-6))
        rates = np.minimum(direction.slacks / slacks, direction.duals / duals)
        taken = -fraction / rates.min(initial=-fraction)
        contrast = (slack_rates - dual_rates) * (length > 0.5)
        return _Iterate(point.moved(direction, taken), np.abs(taken * direction.step), contrast)

    def _bent(self, residuals: Residuals, predictor: Point, trust: float) -> Residuals:
        """The residuals with the curved rows' second-order terms along `predictor`."""
        problem, step = self.problem, predictor.step
        if not problem.is_curved:
            return residuals
        turn = trust * problem.row_curvature(predictor.multipliers) * step
        bend = 0.5 * trust * problem.curvature * problem.squared_lengths(step)
        return residuals._replace(
            stationarity=residuals.stationarity + turn, rows=residuals.rows + bend
        )

    def _solve_face(self, point: Point, tight: Array, reach: Array, swaps: int) -> Solution | None:
        """Newton's method with the `tight` slacks at zero, swapping pairs of the wrong sign."""
        conditions = self.conditions
        point, ratios = conditions.on_face(point, tight)
        residuals, last_error = conditions.residuals(point), np.inf
        with suppress(np.linalg.LinAlgError):
            while self.iterations < self.max_iter - 1:
                self.iterations += 1
                newton = Linearisation(conditions, point, residuals, ratios, reach)
                direction = newton.direction(np.zeros(tight.size), residuals, refinements=1)
                point, reach = point.moved(direction, 1), np.abs(direction.step)
                wrong = np.where(tight, point.duals, point.slacks) < 0
                tight = tight ^ wrong
                point, ratios = conditions.on_face(point, tight)
                residuals = conditions.residuals(point)
                quality = self._judge(point, residuals)
                stalled = not wrong.any() and not quality.error < 0.1 * last_error
                if quality.finished or (stalled and quality.at_rounding):
                    return self._solution(point, quality)
                swaps -= bool(wrong.any())
                if stalled or swaps < 0 or wrong.sum() > 3 + 0.1 * tight.sum():
                    break
                last_error = np.inf if wrong.any() else quality.error
        return None

    def _judge(self, point: Point, residuals: Residuals) -> Quality:
        return judge(self.conditions, point, residuals, self.first_scales, self.request.accuracy)

    def _solution(self, point: Point, quality: Quality) -> Solution:
        problem = self.problem
        return Solution(
            np.clip(point.step, self.conditions.lower, self.conditions.upper),
            np.clip(point.multipliers, problem.multiplier_lower, problem.multiplier_upper),
            quality.acceptable,
            self.iterations,
            quality.error,
        )
