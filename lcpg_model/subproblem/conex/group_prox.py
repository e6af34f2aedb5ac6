"""The exact proximal step of weighted l1 norms, 2-norms of disjoint groups, and a box, together."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from lcpg_model.linalg.arrays import Array, Matrix
from lcpg_model.subproblem.data import Solution, Subproblem

MOST_ROOT_STEPS = 100


class Groups(NamedTuple):
    members: Array  # the variables that are in some group
    labels: Array  # each member's group
    weights: Matrix  # the objective's and each row's weight on each group's norm


def find_groups(problem: Subproblem) -> Groups | None:
    """The groups in `problem.prox_terms`, or None unless any two are equal or disjoint."""
    numbers: dict[tuple[int, ...], int] = {}
    labels = []
    for term in problem.prox_terms:
        if term.groups is None:
            return None
        labels += [numbers.setdefault(tuple(sorted(group)), len(numbers)) for group in term.groups]
    members = np.array([variable for group in numbers for variable in group], int)
    if np.unique(members).size < members.size:
        return None
    blocks = [
        sp.csr_array((1 + problem.values.size, 0)),
        *(term.weights for term in problem.prox_terms),
    ]
    merge = sp.eye_array(len(numbers), format="csr")[labels] if labels else sp.csr_array((0, 0))
    sizes = np.array([len(group) for group in numbers], int)
    weights = sp.csr_array(sp.hstack(blocks) @ merge)
    return Groups(members, np.repeat(np.arange(sizes.size), sizes), weights)


def bound_multipliers(problem: Subproblem, solution: Solution) -> Array:
    """What is left of the Lagrangian's slope at the variables that a bound holds."""
    groups, step, multipliers = find_groups(problem), solution.step, solution.multipliers
    assert groups is not None
    x = problem.center + step
    slope = problem.gradient + problem.metric @ step + multipliers @ problem.smooth_jacobian(step)
    if (l1 := problem.l1_weights(multipliers)) is not None:
        slope += np.where(x == 0, np.clip(-slope, -l1, l1), l1 * np.sign(x))
    own, weights = x[groups.members], np.append(1.0, multipliers) @ groups.weights
    norms = np.sqrt(np.bincount(groups.labels, own**2))[groups.labels]
    slope[groups.members] += weights[groups.labels] * np.where(norms > 0, own / norms, 0.0)
    at_lower, at_upper = (
        step <= problem.lower - problem.center,
        step >= problem.upper - problem.center,
    )
    return np.where((at_lower & (slope > 0)) | (at_upper & (slope < 0)), -slope, 0.0)


class GroupProx:
    """Minimises, over steps d that keep x = center + d within the bounds,

    slope @ d + hessian @ d**2 / 2 + l1 @ |x| + norm_weights @ (each group's |x|)
    """

    def __init__(self, problem: Subproblem, groups: Groups) -> None:
        self.center, self.groups = problem.center, groups
        self.lower, self.upper = problem.lower - self.center, problem.upper - self.center

    def step(self, slope: Array, hessian: Array, l1: Array | None, norm_weights: Array) -> Array:
        step = _separable_step(self.center, self.lower, self.upper, slope, hessian, l1)
        if norm_weights.any():
            members = self.groups.members
            l1 = None if l1 is None else l1[members]
            step[members] = self._shrink_groups(
                step[members], slope[members], hessian[members], l1, norm_weights
            )
        return step

    def _shrink_groups(
        self, step: Array, slope: Array, hessian: Array, l1: Array | None, weights: Array
    ) -> Array:
        """As |x| is the least of |x|^2 / 2r + r / 2, a group is separable at the right radius r.

        That radius solves r / |x(r)| = 1. The left side increases with r, and is affine for a
        uniform Hessian and no bounds, so Newton's method then needs one step. Bisection guards it.
        """
        members, labels, _ = self.groups
        center, lower, upper = self.center[members], self.lower[members], self.upper[members]

        def totals(terms: Array) -> Array:
            return np.bincount(labels, terms, weights.size)

        excess = np.abs(hessian * center - slope) - (0 if l1 is None else l1)
        squared_norms = totals(np.where(center + step != 0, excess, 0) ** 2)
        excludes_zero = totals((lower > -center) | (upper < -center)) > 0
        vanishes = (squared_norms <= weights**2) & ~excludes_zero
        high = np.where(vanishes, 1, np.sqrt(totals((center + step) ** 2)))
        low, radius = np.zeros(weights.size), high
        for _ in range(MOST_ROOT_STEPS):
            shrink = (weights / radius)[labels]
            step = _separable_step(
                center, lower, upper, slope + shrink * center, hessian + shrink, l1
            )
            squares = (center + step) ** 2
            norm = np.sqrt(totals(squares))
            settled = vanishes | (np.minimum(np.abs(norm - radius), high - low) <= 1e-15 * radius)
            if settled.all():
                break
            low, high = np.where(norm > radius, radius, low), np.where(norm > radius, high, radius)
            is_free = (lower < step) & (step < upper)
            rate = totals(squares * np.where(is_free, hessian / (hessian + shrink), 1))
            newton = radius + (norm - radius) * norm**2 / np.where(rate > 0, rate, np.inf)
            inside = (low < newton) & (newton < high)
            radius = np.where(settled, radius, np.where(inside, newton, (low + high) / 2))
        return np.where(vanishes[labels], -center, step)


def _separable_step(
    center: Array, lower: Array, upper: Array, slope: Array, hessian: Array, l1: Array | None
) -> Array:
    """Soft thresholding, written in the step so that a tiny one is not rounded at the center."""
    if l1 is None:
        step = -slope / hessian
    else:
        step = np.minimum(np.maximum(-center, -(slope + l1) / hessian), (l1 - slope) / hessian)
    return np.minimum(np.maximum(step, lower), upper)
