"""What Newton steps work out once for a model: derivatives' patterns, and a factor's analysis."""

import copy

import numpy as np

from lcpg_model.autodiff.sparse_derivatives import Hessian
from lcpg_model.linalg.arrays import Array, finite
from lcpg_model.linalg.kkt.rotated import RotatedKktSystem
from lcpg_model.linalg.kkt.system import KktSystem
from lcpg_model.model.derivatives import SecondOrder
from lcpg_model.model.epigraph import smooth_form
from lcpg_model.model.instance import Instance
from lcpg_model.model.points import Evaluation, Linearization


class NewtonPlan:
    """It holds for any bounds, and for any Parameters that leave the affine rows' pattern."""

    def __init__(self, nlp: Instance) -> None:
        self.pattern, self.derivatives = nlp.rows.pattern, SecondOrder(nlp)
        self._blocks = nlp.rows.blocks
        self.idle_systems: list[KktSystem] = []  # there are as many as solves have run at once

    def system(self) -> KktSystem:
        try:
            return self.idle_systems.pop()
        except IndexError:
            patterns = self.derivatives.hessian, self.derivatives.links, self.derivatives.jacobian
            return (
                RotatedKktSystem(*patterns, self._blocks) if self._blocks else KktSystem(*patterns)
            )


class Newton:
    """One solve's use of the plan, on the smooth form of its instance. May raise `TooDense`."""

    def __init__(self, source: Instance, pads_norms: bool = False) -> None:
        self.nlp = smooth_form(source, pads_norms)
        self._take_plan()

    def _take_plan(self) -> None:
        nlp = self.nlp
        plan = nlp.model.derived.get(NewtonPlan)
        if plan is None or plan.pattern != nlp.rows.pattern or plan.derivatives.is_outgrown:
            plan = nlp.model.derived[NewtonPlan] = NewtonPlan(nlp)
        self._plan, self.derivatives, self.system = plan, plan.derivatives, plan.system()
        self.work = self.derivatives.work + self.system.work

    def for_copy(self, nlp: Instance) -> "Newton":
        """Return the same plan and system, at work on a copy of the instance."""
        other = copy.copy(self)
        other.nlp = nlp
        return other

    def replanned(self) -> "Newton":
        """Return a copy that works on the patterns which users' code has shown by now."""
        other = copy.copy(self)
        other._take_plan()
        return other

    def release(self) -> None:
        self._plan.idle_systems.append(self.system)

    def linearize(self, point: Evaluation) -> Linearization:
        return self.derivatives.linearize(self.nlp, point)

    def defined(self, point: Evaluation) -> tuple[Evaluation, Linearization] | None:
        if point.is_defined and (lin := self.linearize(point)).is_defined:
            return point, lin
        return None

    def hessian(self, lin: Linearization, multipliers: Array, weight: float = 1.0) -> Hessian:
        hessian = self.derivatives.curvature(self.nlp, lin, weight, multipliers)
        hessian.entries = finite(hessian.entries)  # on the edge of a domain it is not
        return hessian

    def times(self, hessian: Hessian, move: Array) -> Array:
        """Its product with a move of the variables."""
        upper, links = self.derivatives.hessian, self.derivatives.links
        linked = np.bincount(links.rows, hessian.links * move[links.columns], links.shape[0])
        whole, entries = np.concatenate([move, linked]), hessian.entries
        beside = entries * (upper.rows != upper.columns) * whole[upper.columns]
        image = upper.transposed_times(entries, whole) + np.bincount(upper.rows, beside, whole.size)
        return image[: move.size] + links.transposed_times(hessian.links, image[move.size :])

    def gradient(self, lin: Linearization, multipliers: Array, weight: float = 1.0) -> Array:
        """Of the Lagrangian."""
        return weight * lin.gradient + self.derivatives.jacobian.transposed_times(
            lin.entries, multipliers
        )
