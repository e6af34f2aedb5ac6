"""Tries the Newton step, negative curvature and flat directions on the critical cone."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from lcpg_model.linalg.arrays import EPSILON, Array, finite, largest
from lcpg_model.linalg.krylov import arnoldi
from lcpg_model.local.contract import SIGNIFICANCE
from lcpg_model.local.costs import NEWTON_STEPS, SMALL_SIZE, STEP_WORK
from lcpg_model.local.escape.cone import FLAT_SHARE, PROBE, CriticalCone, Projection
from lcpg_model.local.escape.degenerate import TRIES
from lcpg_model.local.stopping.certificate import FEASIBILITY, RESOLVED
from lcpg_model.local.stopping.stagnation import PATIENCE
from lcpg_model.local.stopping.termination import Certified
from lcpg_model.model.derivatives import sweep_work
from lcpg_model.model.points import Evaluation

# Hessian products may number this share of the solve's gradients, up to the second figure.
PRODUCT_SHARE, MOST_PRODUCTS = 0.05, 60
# A trial grows by this factor while it gains.
TRIAL_GROWTH = 4


class Ray(NamedTuple):
    along: Array  # in the cone's units
    slope: float
    curvature: float
    is_newton: bool = False


class SecondOrderSearch:
    """`gain` is the least that counts as a descent. A suspect point gets a long search."""

    def __init__(
        self,
        at: Certified,
        cone: CriticalCone,
        gain: float,
        rng: np.random.Generator,
        is_suspect: bool,
    ) -> None:
        self._at, self._cone, self._gain, self._rng, nlp = at, cone, gain, rng, at.nlp
        self._value, self.space = (
            cone.lagrangian(at.point),
            "0 of the directions along the constraints",
        )
        self.level: Array | None = None  # a point far off that is no higher, and may be no minimum
        # A small model may in any case spend on products what a usual descent's calls cost.
        free = (
            NEWTON_STEPS * STEP_WORK / (2 * sweep_work(nlp.model.tape)) * (nlp.size <= SMALL_SIZE)
        )
        # A long descent would hardly have stopped on a flat, and trials there can be dear.
        self._tries_flats = free > NEWTON_STEPS or nlp.calls.gradients <= PATIENCE // 2
        free = max(free, is_suspect * MOST_PRODUCTS / 2)
        free = min(free, PATIENCE) if nlp.model.tape.has_opaque_op else free
        self._most = int(min(max(PRODUCT_SHARE * nlp.calls.gradients, free, 2), MOST_PRODUCTS))

    def __iter__(self) -> Iterator[tuple[Array, bool]]:
        """Lower points in the user's terms, each with whether the Newton step found it."""
        cone, project = self._cone, self._cone.projection()
        for ray in self._rays(project) if project else ():
            move = cone.units * ray.along
            for length in self._first_lengths(move, ray):
                if (lower := self._follow(cone.turned_inside(length * move))) is not None:
                    yield self._at.nlp.as_written(lower)[0], ray.is_newton
                    break

    def _rays(self, project: Projection) -> Iterator[Ray]:
        at, cone, residual = self._at, self._cone, self._at.certificate.residual
        if at.proposal.solved:  # a conic solver's word on the prox terms is checked by their slopes
            residual = at.nlp.subgradient(at.point, cone.multipliers)
        gradient = project(cone.units * finite(residual))
        basis, images = self._krylov(project, gradient)
        if not len(basis):
            return
        curvatures, mixes = np.linalg.eigh((basis @ images.T + images @ basis.T) / 2)
        axes, rounding = mixes.T @ basis, EPSILON * largest(curvatures) or 1.0
        slopes = axes @ gradient
        newton = -slopes / np.maximum(np.abs(curvatures), rounding)
        yield Ray(newton @ axes, slopes @ newton, curvatures @ newton**2, is_newton=True)
        is_lost = np.abs(curvatures) <= SIGNIFICANCE**2 * rounding
        for axis, slope, curvature in zip(axes[:TRIES], slopes, curvatures * ~is_lost):
            for sign in (-1.0, 1.0) if slope > 0 else (1.0, -1.0):
                yield Ray(sign * axis, sign * slope, curvature)
        shares = np.array([cone.share_of_sizes(cone.units * axis) for axis in axes])
        is_flat = is_lost | (np.abs(curvatures) <= cone.flat * shares**2)
        if is_flat.sum() > 1:  # a product of several entries falls only if all of them move
            x, (lower, upper) = at.point.x, at.nlp.box
            signs = self._rng.choice([-1.0, 1.0], x.size)
            mix = np.where(cone.units > 0, signs * cone.sizes / cone.units, 0.0)
            mix = axes[is_flat] @ mix @ axes[is_flat]
            inward = np.where(x == lower, np.abs(mix), np.where(x == upper, -np.abs(mix), mix))
            yield from (Ray(sign * project(inward), 0.0, 0.0) for sign in (1.0, -1.0))

    def _krylov(self, project: Projection, gradient: Array) -> tuple[Array, Array]:
        """An orthonormal basis, grown from the gradient and a random vector; and its images."""
        nlp, units, size = self._at.nlp, self._cone.units, gradient.size
        hessian = self._at.proposal.hessian
        hessian = hessian or nlp.hessian_products(self._at.point, self._cone.multipliers).__matmul__

        def random() -> Array:
            return self._rng.standard_normal(size)

        starts = [gradient] if nlp.model.is_convex else [gradient, random()]
        steps = arnoldi(
            lambda v: finite(units * hessian(units * v)), starts, FEASIBILITY, project, random
        )
        taken = list(islice(steps, self._most))
        is_whole = not (taken and taken[-1].next_norm)
        self.space = f"{'any' if is_whole else len(taken)} of the directions along the constraints"
        vectors = np.reshape([step[:2] for step in taken], (len(taken), 2, size))
        return vectors[:, 0], vectors[:, 1]

    def _first_lengths(self, move: Array, ray: Ray) -> Iterator[float]:
        """Where the quadratic model promises several times the gain, or else a flat one may."""
        (_, slope, curvature, is_newton), wanted = ray, TRIAL_GROWTH * self._gain
        if not (share := self._cone.share_of_sizes(move)):
            return
        if (discriminant := slope**2 - 2 * curvature * wanted) > 0 and discriminant**0.5 > slope:
            yield max(2 * wanted / (discriminant**0.5 - slope), RESOLVED / share)
        is_flat = curvature <= self._cone.flat * share**2
        if is_flat and self._tries_flats and not (is_newton or self._at.nlp.model.is_convex):
            yield from (flat / share for flat in (FLAT_SHARE, PROBE**0.5))

    def _follow(self, move: Array) -> Evaluation | None:
        """The lowest point along growing multiples of the move, if any gains enough."""
        best, least, enough = None, self._value, self._value - self._gain
        for _ in range(NEWTON_STEPS):
            trial = self._cone.end_of(move)
            value = np.inf if trial is None else self._cone.lagrangian(trial)
            is_far = self._cone.share_of_sizes(move) > PROBE
            if trial and is_far and abs(value - self._value) <= self._gain:
                self.level = self._at.nlp.as_written(trial)[0]
            if not value < least:
                break
            best, least, move = trial, value, TRIAL_GROWTH * move
            if least < enough and is_far:
                break
        return best if least < enough else None
