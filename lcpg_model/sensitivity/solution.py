"""The derivative of a solution. It reads only what it is given, so any may be taken at any time."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD

from lcpg_model.errors import ModelError
from lcpg_model.frontend.compiled import Compiled
from lcpg_model.frontend.cvxpy_internals import value_of, values_preserved
from lcpg_model.frontend.duals import by_entry
from lcpg_model.frontend.naming import describe
from lcpg_model.linalg.arrays import Array, dense, largest
from lcpg_model.local.blas import blas_for
from lcpg_model.local.incumbent import Iterate
from lcpg_model.local.request import Start
from lcpg_model.model.bounds import Bounds
from lcpg_model.model.instance import Instance, Parameters
from lcpg_model.options import Options
from lcpg_model.sensitivity.active import ActiveSet
from lcpg_model.sensitivity.face import not_differentiable
from lcpg_model.sensitivity.lifted import lifted_for
from lcpg_model.session.session import Session

# A Parameter that shapes the graph is differenced between solves to this tolerance. It moves by
# each of these shares in turn, until the differences to the two sides agree to this share.
TIGHT, PARAMETER_STEPS, SIDES_AGREE = 1e-10, (1e-3, 3e-5), 1e-3


class PrimalDual(NamedTuple):
    x: Array  # the user's variables
    duals: list[Array]  # of each constraint: the real parts, then any imaginary ones, then any 0s

    @staticmethod
    def of(source: Compiled, iterate: Iterate) -> "PrimalDual":
        rows = np.zeros(source.model.all_kinds.size) if iterate.duals is None else iterate.duals
        cones, duals = iter(iterate.cone_duals), []
        for constraint, own in zip(source.constraints, by_entry(source, rows)):
            flat = _of_cone(constraint, next(cones, ())) if own is None else np.ravel(own)
            duals.append(np.append(flat.real, flat.imag) if np.iscomplexobj(flat) else flat)
        return PrimalDual(iterate.x[: source.layout.size], duals)


def _of_cone(constraint: Any, duals: Any) -> Array:
    """Return the known duals of a cone as one vector, with a trace for each semidefinite one."""
    parts = [dual for dual in duals if dual is not None]
    if isinstance(constraint, PSD):
        parts = [np.trace(part, axis1=-2, axis2=-1) for part in parts]
    return np.concatenate([[], *(np.ravel(dense(part)) for part in parts)])


class Derivative:
    """Changes and slopes go by the ids of variables and Parameters. A missing one is 0."""

    @np.errstate(all="ignore")
    def __init__(
        self, source: Compiled, solution: PrimalDual, parameters: Parameters, bounds: Bounds
    ) -> None:
        self._source, self._x = source, source.added.after(solution.x, parameters.ops)
        self._lifted = lifted = lifted_for(source, parameters.values)
        point = lifted.layout.flatten(source.survey.parameters, list(parameters.values))
        point[: lifted.size] = solution.x
        point, nlp = lifted.added.after(point), Instance(source.model, parameters, bounds)
        duals = {each.id: own for each, own in zip(source.constraints, solution.duals)}
        with blas_for(source.model):
            lengths = nlp.sizes(nlp.evaluate(self._x)).lengths[: lifted.size]
            self._active = ActiveSet(lifted.within(bounds, point), point, lengths, duals)

    @np.errstate(all="ignore")
    def forward(self, given: dict[int, Array]) -> dict[int, Array]:
        """The variables' changes, from the Parameters'."""
        lifted, layout, moves = self._lifted, self._source.layout, self._flat(given)
        held = lifted.layout.entries(lifted.held)
        change = self._by_solving(np.isin(np.arange(moves.size), held) * moves)
        moves[held] = 0.0
        with blas_for(self._source.model):
            change += self._active.forward(moves[lifted.size :])
        return {v.id: dense(layout.value(v, change)) for v in layout.variables}

    @np.errstate(all="ignore")
    def backward(self, given: dict[int, Array]) -> dict[int, Array]:
        """The Parameters' slopes, from the variables'."""
        lifted, layout, counts = self._lifted, self._lifted.layout, self._lifted.counts
        slopes = (counts * self._flat(given))[: lifted.size]
        with blas_for(self._source.model):
            gradient = np.append(0 * slopes, self._active.backward(slopes))
        for entry in layout.entries(lifted.held):
            gradient[entry] = slopes @ self._by_solving(np.eye(1, layout.size, entry)[0])
        gradient /= counts
        return {p.id: dense(layout.value(p, gradient)) for p in lifted.parameters}

    def _flat(self, given: dict[int, Any]) -> Array:
        """Mirrored entries are averaged."""
        flat = np.zeros((layout := self._lifted.layout).size)
        for leaf, full in given.items():
            for part in layout.parts[leaf]:
                own = np.ravel(full.imag if part.imaginary else full.real)
                flat[part.span] = own[part.free]
                if part.mirrored is not None:
                    flat[part.span] = (own[part.free] + part.mirror_sign * own[part.mirrored]) / 2
        return flat

    def _by_solving(self, move: Array) -> Array:
        """The solution's change by differences, for Parameters such as an exponent."""
        source, lifted = self._source, self._lifted
        if not move.any():
            return np.zeros(lifted.size)
        point = np.nan_to_num(lifted.layout.flatten(lifted.held, [*map(value_of, lifted.held)]))
        name = describe(next(p for p in lifted.held if move[lifted.layout.entries([p])].any()))

        def solution(length: float) -> Array:
            with values_preserved(lifted.held):
                lifted.layout.assign(point + length * move, lifted.held)
                problem = cp.Problem(source.objective, source.constraints)
                session, start = Session(problem, Options(tol=TIGHT)), Start(self._x)
                effort = session.full_effort(start)
                iterate = session.solver.solve(
                    session.bounds, start, effort, session.limits
                ).iterate
            if session.limits.was_interrupted:
                raise KeyboardInterrupt
            if iterate is None or not iterate.feasible:
                raise ModelError(f"A small change of {name} leaves no solution.")
            return iterate.x[: lifted.size]

        here, unit = solution(0.0), (largest(point[move != 0]) or 1.0) / largest(move)
        for step in PARAMETER_STEPS:
            ahead, behind = solution(step * unit) - here, here - solution(-step * unit)
            noise = TIGHT * max(largest(here), 1.0)
            if largest(ahead - behind) <= SIDES_AGREE * largest(ahead + behind) + noise:
                return (ahead + behind) / (2 * step * unit)
        raise not_differentiable(
            f"it moves at one rate as {name} rises, and at another as it falls"
        )
