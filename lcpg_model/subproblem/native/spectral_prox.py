"""The proximal map of a matrix's spectral terms and limits, and its derivative.

Each term weighs the sorted spectrum. Their sum's map is an isotonic regression of that spectrum,
clipped to the limits, so one decomposition serves them all.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import isotonic_regression

from lcpg_model.linalg.arrays import Array

# Values this close, relative to the largest, are equal: a divided difference would be rounding.
SPECTRAL_TIE = 1e-12


@dataclass
class Shrunk:
    """`left @ diag(values) @ right` is the map's image of `left @ diag(given) @ right`."""

    left: Array
    right: Array
    given: Array
    values: Array
    clipped: Array  # how far the limits raised each value
    pools: Array  # values that the regression made equal share a number
    of_eigenvalues: bool

    def matrix(self, values: Array) -> Array:
        used = np.flatnonzero(values)
        return (self.left[:, used] * values[used]) @ self.right[used]

    def derivative(self, move: Array) -> Array:
        left, right, given, values = self.left, self.right, self.given, self.values
        inner, tie = left.T @ move @ right.T, SPECTRAL_TIE * np.abs(given).max() or 1.0
        is_free = (self.clipped == 0) / np.bincount(self.pools)[self.pools]
        gaps = given[:, None] - given
        ratios = np.ones(gaps.shape) * (is_free == 1)
        np.divide(values[:, None] - values, gaps, out=ratios, where=np.abs(gaps) > tie)
        rotated = ratios * (inner + inner.T) / 2
        np.fill_diagonal(rotated, is_free * np.bincount(self.pools, inner.diagonal())[self.pools])
        if self.of_eigenvalues:
            return left @ rotated @ right
        sums = np.maximum(given[:, None] + given, tie)
        rotated += (values[:, None] + values) / sums * (inner - inner.T) / 2
        shares, image = values / np.maximum(given, tie), left @ rotated @ right
        if len(left) > given.size:
            return image + ((move @ right.T - left @ inner) * shares) @ right
        if right.shape[1] > given.size:
            return image + (left * shares) @ (left.T @ move - inner @ right)
        return image


def shrink(
    matrix: Array, weights: Array, limits: tuple[float, float], of_eigenvalues: bool
) -> Shrunk:
    """`weights` fall, and belong to the spectrum in falling order."""
    if of_eigenvalues:
        given, left = np.linalg.eigh(matrix)
        given, left = given[::-1], np.ascontiguousarray(left[:, ::-1])
        right = left.T
    else:
        left, given, right = np.linalg.svd(matrix, full_matrices=False)
    fitted, pools = given - weights, np.arange(given.size)
    if weights[0] > weights[-1]:
        fit = isotonic_regression(fitted, increasing=False)
        fitted, pools = fit.x, np.arange(fit.blocks.size - 1).repeat(np.diff(fit.blocks))
    values = np.clip(fitted, *limits)
    return Shrunk(left, right, given, values, values - fitted, pools, of_eigenvalues)
