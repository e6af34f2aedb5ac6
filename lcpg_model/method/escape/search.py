"""Tries the Newton step, negative curvature and flat directions on the critical cone."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lcpg_model.linalg.arrays import Array, largest
from lcpg_model.method.escape.cone import CriticalCone, Projection
from lcpg_model.method.stopping.termination import Certified
from lcpg_model.model.derivatives import sweep_work
from lcpg_model.model.gauss_newton import SMALL_SIZE
from lcpg_model.model.model import Point

# Hessian products may number these shares of the run's gradients and of its factorisations.
SHARE_OF_GRADIENTS, SHARE_OF_FACTORISATIONS, MOST_PRODUCTS = 0.05, 0.25, 60
# A small model may in any case spend this much work on them, or this many calls of users' code.
FREE_WORK, FREE_DIFFERENCES = 4e8, 12
# A vector that keeps less than this share of its length in the space left to search adds nothing.
NEW_DIRECTION = 1e-7
# A curvature below this many roundings of the largest is taken for 0.
LOST = 100
# Of the directions of least curvature, this many are tried.
LOWEST = 3
# Only a trial can judge a flat direction, at these shares of the variables' lengths.
FLAT_MOVES = 1e-2, 0.3
# A run with no more gradients than this has hardly left its start.
SHORT_DESCENT = 5
# A trial grows by this factor while it gains, from the first share of the variables' sizes or more.
# Once it has gained enough, it stops at the second.
GROWTH, SHORTEST, FAR_ENOUGH, MOST_GROWTHS = 4, 1e-10, 0.1, 20


class Direction(NamedTuple):
    along: Array  # in the cone's units
    slope: float
    curvature: float
    is_newton: bool = False


class SecondOrderSearch:
    """`gain` is the least that counts as a descent."""

    def __init__(self, at: Certified, gain: float, rng: np.random.Generator) -> None:
        self._at, self._gain, self._rng = at, gain, rng
        self._cone = CriticalCone(at, gain)
        self._value = self._cone.lagrangian(at.point)
        self.directions, self.is_complete = 0, False
        self.level: Array | None = (
            None  # a point far off that is no higher, and may not be stationary
        )
        # A long descent would hardly have stopped on a flat, and trials there can be dear.
        is_light = (
            at.model.size <= SMALL_SIZE and sweep_work(at.model.tape) < FREE_WORK / MOST_PRODUCTS
        )
        self._tries_flats = is_light or at.model.calls.gradients <= SHORT_DESCENT

    def __iter__(self) -> Iterator[tuple[Array, bool]]:
        """Lower points in the user's terms, each with whether the Newton step found it."""
        cone = self._cone
        for direction in self._directions(cone.project) if cone.project else ():
            move = cone.units * direction.along
            for length in self._first_lengths(move, direction):
                if (lower := self._follow(cone.turned_inside(length * move))) is not None:
                    yield self._at.model.as_written(lower)[0], direction.is_newton
                    break

    def _directions(self, project: Projection) -> Iterator[Direction]:
        at = self._at
        # A conic solver's word on the kept terms is checked here against their own slopes.
        residual = (
            at.model.subgradient(at.point, self._cone.multipliers)
            if at.proposal.solved
            else at.certificate.residual
        )
        gradient = project(self._cone.units * np.nan_to_num(residual))
        basis, images = self._krylov(project, gradient)
        if not len(basis):
            return
        curvatures, mixes = np.linalg.eigh((basis @ images.T + images @ basis.T) / 2)
        axes, rounding = mixes.T @ basis, np.finfo(float).eps * largest(curvatures) or 1.0
        slopes = axes @ gradient
        newton = -slopes / np.maximum(np.abs(curvatures), rounding)
        yield Direction(newton @ axes, slopes @ newton, curvatures @ newton**2, is_newton=True)
        is_lost = np.abs(curvatures) <= LOST * rounding
        for axis, slope, curvature in zip(axes[:LOWEST], slopes, curvatures * ~is_lost):
            for sign in (-1.0, 1.0) if slope > 0 else (1.0, -1.0):
                yield Direction(sign * axis, sign * slope, curvature)
        shares = np.array([self._cone.share_of_sizes(self._cone.units * axis) for axis in axes])
        is_flat = is_lost | (np.abs(curvatures) <= self._cone.flat * shares**2)
        if is_flat.sum() > 1:  # a product of several entries falls only if all of them move
            x, (lower, upper) = at.point.x, at.model.box
            signs = self._rng.choice([-1.0, 1.0], x.size)
            mix = np.where(self._cone.units > 0, signs * self._cone.sizes / self._cone.units, 0.0)
            mix = axes[is_flat] @ mix @ axes[is_flat]
            inward = np.where(x == lower, np.abs(mix), np.where(x == upper, -np.abs(mix), mix))
            yield from (Direction(sign * project(inward), 0.0, 0.0) for sign in (1.0, -1.0))

    def _most_products(self) -> int:
        model, calls = self._at.model, self._at.model.calls
        most = SHARE_OF_GRADIENTS * calls.gradients + SHARE_OF_FACTORISATIONS * calls.factorisations
        if model.tape.takes_differences and sweep_work(model.tape) < FREE_WORK / MOST_PRODUCTS:
            most = max(most, FREE_DIFFERENCES)
        elif model.size <= SMALL_SIZE:
            most = max(most, FREE_WORK / (2 * sweep_work(model.tape)))
        return int(np.clip(most, 2, MOST_PRODUCTS))

    def _krylov(self, project: Projection, gradient: Array) -> tuple[Array, Array]:
        """An orthonormal basis, grown from the gradient and a random vector; and its images."""
        model, units, size, most = (
            self._at.model,
            self._cone.units,
            gradient.size,
            self._most_products(),
        )
        products = model.hessian_products(self._at.point, 1.0, self._cone.multipliers)
        basis, images = np.zeros((0, size)), np.zeros((0, size))
        queue = [gradient] + [self._rng.standard_normal(size)] * (not model.is_convex)
        while not self.is_complete:
            is_random = not queue
            vector = self._rng.standard_normal(size) if is_random else queue.pop(0)
            length = np.linalg.norm(vector)
            for _ in range(2):  # the second pass removes what rounding left
                vector = project(vector - basis @ vector @ basis)
            if not np.linalg.norm(vector) > NEW_DIRECTION * length:
                self.is_complete = is_random
                continue
            if len(basis) == most:
                break
            vector /= np.linalg.norm(vector)
            queue.append(np.nan_to_num(units * (products @ (units * vector)), posinf=0, neginf=0))
            basis, images = np.vstack([basis, vector]), np.vstack([images, queue[-1]])
        self.directions = len(basis)
        return basis, images

    def _first_lengths(self, move: Array, direction: Direction) -> Iterator[float]:
        """Where the quadratic model promises several times the gain, or else a flat one may."""
        (_, slope, curvature, is_newton), at = direction, self._at
        if not (share := self._cone.share_of_sizes(move)):
            return
        wanted = GROWTH * self._gain
        if (discriminant := slope**2 - 2 * curvature * wanted) > 0 and discriminant**0.5 > slope:
            yield max(2 * wanted / (discriminant**0.5 - slope), SHORTEST / share)
        is_flat = curvature <= self._cone.flat * share**2
        if is_flat and self._tries_flats and not (is_newton or at.model.is_convex):
            yield from (flat / share for flat in FLAT_MOVES)

    def _follow(self, move: Array) -> Point | None:
        """The lowest point along growing multiples of the move, if any gains enough."""
        best, least, enough = None, self._value, self._value - self._gain
        for _ in range(MOST_GROWTHS):
            trial = self._cone.reach(move)
            value = np.inf if trial is None else self._cone.lagrangian(trial)
            is_far = self._cone.share_of_sizes(move) > FAR_ENOUGH
            if trial and is_far and abs(value - self._value) <= self._gain:
                self.level = self._at.model.as_written(trial)[0]
            if not value < least:
                break
            best, least = trial, value
            if least < enough and is_far:
                break
            move = GROWTH * move
        return best if least < enough else None
