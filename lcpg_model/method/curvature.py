"""The quadratic terms of the subproblem: the objective's metric and each row's constant."""

import numpy as np

from lcpg_model.arrays import Array, Matrix, dense
from lcpg_model.subproblem.data import Metric

# Up to this many variables, a full quasi-Newton matrix costs less than the iterations it saves.
DENSE_SIZE = 120
MEMORY = 6
ROW_SAFETY = 1.2


class Curvature:
    """Constants that never change: the paper's."""

    adapts = False

    def __init__(self, scale: float, row_constants: Array) -> None:
        self.scale, self.row_constants = scale, row_constants

    def model(self, multipliers: Array, local: bool) -> tuple[Metric, Array]:
        return Metric(self.scale), self.row_constants

    def learn(self, step: Array, gradient_change: Array, row_bends: Array) -> None:
        """Take in an accepted step, the Lagrangian's response and each row's curvature along it."""


class Secant(Curvature):
    """Constants measured along the last step. `scale` stands for the whole Lagrangian."""

    adapts = True

    def model(self, multipliers: Array, local: bool) -> tuple[Metric, Array]:
        in_rows = 0.0 if local else float(multipliers @ self.row_constants)
        return Metric(max(self.scale - in_rows, 0.1 * self.scale)), self.row_constants

    def learn(self, step: Array, gradient_change: Array, row_bends: Array) -> None:
        self.row_constants = ROW_SAFETY * np.maximum(row_bends, 0.0)
        self.scale = max(float(step @ gradient_change / (step @ step)), 0.1 * self.scale)


class DenseQuasiNewton(Curvature):
    """Damped BFGS on the Lagrangian. The rows stay linear, and corrections keep them feasible."""

    adapts = True

    def __init__(self, scale: float, rows: int, sizes: Array, known: Matrix | None) -> None:
        super().__init__(scale, np.zeros(rows))
        self.known = 0.0 if known is None else dense(known)
        self._shape = np.diag((sizes.min() / sizes) ** 2)
        self.matrix = scale * self._shape + self.known
        self._fresh = True

    def model(self, multipliers: Array, local: bool) -> tuple[Metric, Array]:
        return Metric(
            1e-14 * float(self.matrix.diagonal().max()), matrix=self.matrix
        ), self.row_constants

    def learn(self, step: Array, gradient_change: Array, row_bends: Array) -> None:
        bend = float(step @ gradient_change)
        if self._fresh:
            unexplained = bend - float(step @ np.dot(self.known, step))
            scale = max(unexplained / float(step @ self._shape @ step), 1e-2 * self.scale)
            self.matrix, self._fresh = scale * self._shape + self.known, False
        image = self.matrix @ step
        expected = float(step @ image)
        if not expected > 0:
            return
        matrix = self.matrix
        if bend < expected:  # BFGS is slow to unlearn curvature, so all of it is scaled down
            factor = max(bend / expected, 0.5)
            matrix, image, expected = factor * matrix, factor * image, factor * expected
        change = _damped(gradient_change, bend, image, expected)
        matrix = (
            matrix - np.outer(image, image / expected) + np.outer(change, change / (step @ change))
        )
        matrix = (matrix + matrix.T) / 2
        try:
            np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            matrix = self.matrix + 1e-10 * np.diag(self.matrix.diagonal())
        self.matrix = matrix


class LimitedQuasiNewton(Secant):
    """Limited-memory BFGS on what `known` leaves of the Lagrangian's Hessian."""

    def __init__(self, scale: float, rows: int, size: int, known: Matrix | None) -> None:
        super().__init__(scale, np.zeros(rows))
        self.known = known
        self._pairs = np.zeros((2 * MEMORY, size))  # unit steps in even rows, responses in odd ones
        self._gram = np.zeros((2 * MEMORY, 2 * MEMORY))
        self._count = 0
        self._learned = Metric(scale)

    def model(self, multipliers: Array, local: bool) -> tuple[Metric, Array]:
        metric = self._learned
        in_rows = float(multipliers @ self.row_constants)
        if local or in_rows > metric.scale:
            # The rows' constants would drown what has been learned; corrections take their place.
            constants, in_rows = np.zeros(multipliers.size), 0.0
        else:
            constants = self.row_constants
        scale, weights = max(metric.scale - in_rows, 0.1 * metric.scale), metric.weights
        if weights is not None:
            eigenvalues = metric.scale + weights
            weights = np.maximum(eigenvalues - in_rows, 0.1 * eigenvalues) - scale
        return Metric(scale, metric.basis, weights, self.known), constants

    def learn(self, step: Array, gradient_change: Array, row_bends: Array) -> None:
        self.row_constants = ROW_SAFETY * np.maximum(row_bends, 0.0)
        length = float(np.linalg.norm(step))
        step, change = step / length, gradient_change / length
        if self.known is not None:
            change = change - self.known @ step
        bend = float(step @ change)
        moved = float(np.linalg.norm(change[step != 0]))
        if bend <= 1e-3 * moved or bend <= 1e-3 * self.scale * bool(self.known is not None):
            # No curvature to learn from: lengthen the steps instead.
            floor = 0.0 if self.known is None else 1e-10 * float(self.known.diagonal().max())
            self._count, self.scale = 0, max(0.25 * self.scale, floor)
            self._learned = Metric(self.scale)
            return
        slot = 2 * (self._count % MEMORY)
        self._pairs[slot], self._pairs[slot + 1] = step, change
        self._count += 1
        used = 2 * min(self._count, MEMORY)
        products = self._pairs[:used] @ self._pairs[slot : slot + 2].T
        self._gram[:used, slot : slot + 2], self._gram[slot : slot + 2, :used] = (
            products,
            products.T,
        )
        self.scale = moved
        self._learned = self._spectral_form(used)

    def _spectral_form(self, used: int) -> Metric:
        """Runs the BFGS updates in an orthonormal basis of the stored vectors' span."""
        lengths = np.sqrt(self._gram.diagonal()[:used])
        spread, axes = np.linalg.eigh(self._gram[:used, :used] / np.outer(lengths, lengths))
        spanned = spread > 1e-7 * spread[-1]
        spread, axes = np.sqrt(spread[spanned]), axes[:, spanned]
        coordinates = lengths[:, None] * axes * spread
        matrix = self.scale * np.eye(spread.size)
        for index in range(self._count - used // 2, self._count):
            step, change = coordinates[2 * (index % MEMORY) :][:2]
            image = matrix @ step
            if step @ change > 0:
                matrix += np.outer(change, change / (step @ change))
                matrix -= np.outer(image, image / (step @ image))
        eigenvalues, rotation = np.linalg.eigh(matrix)
        basis = (rotation.T @ (axes / spread).T / lengths) @ self._pairs[:used]
        return Metric(self.scale, basis, np.maximum(eigenvalues, 1e-6 * self.scale) - self.scale)


def _damped(change: Array, bend: float, image: Array, expected: float) -> Array:
    """Powell's blend of the measured and the expected change, which keeps the matrix definite."""
    if bend >= 0.2 * expected:
        return change
    share = 0.8 * expected / (expected - bend)
    return share * change + (1 - share) * image
