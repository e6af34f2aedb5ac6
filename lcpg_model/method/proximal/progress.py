"""Tells when proximal steps have stopped gaining."""

import numpy as np

from lcpg_model.linalg.arrays import largest
from lcpg_model.method.contract import SIGNIFICANCE
from lcpg_model.method.proximal.line_search import Candidate
from lcpg_model.method.proximal.merit import HomotopyMerit, Merit
from lcpg_model.method.stopping.certificate import FEASIBILITY
from lcpg_model.model.model import Linearization, Point

# Steps in a row that gain nothing before the curvature is forgotten, and then before giving up.
PATIENCE = 12
# An error or a violation has fallen once it is this share of the least so far. In the feasibility
# phase, whose merit is the violation, the second share will do.
FALLEN, FALLEN_SLIGHTLY = 0.9, 0.99


class Progress:
    def __init__(self, merit: Merit, tol: float) -> None:
        self._merit, self._tol = merit, tol
        self._idle = self._waited = 0
        self._least_error = self._least_violation = self._last = np.inf
        self._at_restart: float | None = None
        self.is_stuck_infeasible = False

    def observe(
        self, point: Point, slopes: Linearization, proposal: Candidate, error: float
    ) -> bool:
        """Whether a step is still worth taking."""
        if isinstance(self._merit, HomotopyMerit):
            return True  # its price is still rising
        value, fallen = self._merit(point), FALLEN
        gained = proposal.is_significant and abs(self._last - value) > SIGNIFICANCE * proposal.noise
        if not self._merit.objective_weight:
            error, fallen, gained = value, FALLEN_SLIGHTLY, False
        has_fallen = error < fallen * self._least_error
        self._idle = 0 if gained or has_fallen else self._idle + 1
        self._least_error = error if gained or has_fallen else self._least_error
        self._last = value
        if self._merit.adapts_weights:
            self._watch_violation(point, slopes, proposal)
        return self._idle < PATIENCE

    def _watch_violation(self, point: Point, slopes: Linearization, proposal: Candidate) -> None:
        """Penalties, however high, may no longer reduce it."""
        merit = self._merit
        excess = np.where(merit.soft, merit.model.excess(point.rows), 0.0)
        unmet = merit.unmet(proposal.multipliers, proposal.rows, slopes)
        is_violated = unmet.any() and largest(merit.scales.relative(excess, slopes)) > FEASIBILITY
        if not is_violated or largest(excess) < FALLEN * self._least_violation:
            self._least_violation, self._waited = largest(excess), 0
        self._waited += 1
        # No price moves a row without a slope.
        is_flat = is_violated and not (
            proposal.solution.step.any() or slopes.row_norms[unmet].any()
        )
        self.is_stuck_infeasible = is_flat or self._waited > 2 * PATIENCE

    def deserves_restart(self, point: Point) -> bool:
        """Fresh curvature gets another try for as long as the last one gained."""
        value, before = self._merit(point), self._at_restart
        self._at_restart, self._idle = value, 0
        if before is None or isinstance(self._merit, HomotopyMerit):
            return True
        return bool(self._merit.objective_weight) and before - value > self._tol * abs(value)
