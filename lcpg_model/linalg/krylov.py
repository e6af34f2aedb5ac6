"""Krylov iterations on a symmetric map that is known only by its products.

Both are generators that work only when asked for a step, so `islice` or `break` limits them.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from lcpg_model.linalg.arrays import Array

LinearMap = Callable[[Array], Array]


class CgStep(NamedTuple):
    x: Array  # after the step
    direction: Array
    curvature: float  # direction' A direction
    length: float


def conjugate_gradients(
    product: LinearMap,
    precondition: LinearMap,
    residual: Array,
    is_solved: Callable[[float], bool] = lambda error: False,
    first: Array | None = None,
    radius: float = np.inf,
) -> Iterator[CgStep]:
    """Steps from 0 towards the solution of A x = `residual`, which is updated in place.

    They end when the error r' M r is not positive or `is_solved`, at the `radius`, or at a
    direction without positive curvature. That one is followed to the radius, as in Steihaug's
    method, and has length 0 if there is none.

    The preconditioner M may vary between steps. One that projects may remove the residual's
    normal part in place. `first` is its answer for the given residual, if that is at hand.
    """
    x, direction, image = np.zeros((3, residual.size))
    preconditioned, curvature = precondition(residual) if first is None else first, np.inf
    while not is_solved(error := float(residual @ preconditioned)) and error > 0:
        direction = preconditioned - float(preconditioned @ image) / curvature * direction
        image = product(direction)
        curvature = float(direction @ image)
        longest = _to_boundary(x, direction, radius) if radius < np.inf else np.inf
        length = min(error / curvature, longest) if curvature > 0 else longest
        if length == np.inf:
            yield CgStep(x, direction, curvature, 0.0)
            return
        x = x + length * direction
        residual -= length * image
        yield CgStep(x, direction, curvature, length)
        if length == longest:
            return
        preconditioned = precondition(residual)


def _to_boundary(x: Array, direction: Array, radius: float) -> float:
    along, squared = x @ direction, direction @ direction
    return float((np.sqrt(along**2 + squared * (radius**2 - x @ x)) - along) / squared)


class ArnoldiStep(NamedTuple):
    vector: Array
    image: Array
    next_norm: float  # of the next vector before it is normalised, and 0 if there is none


def arnoldi(
    product: LinearMap,
    starts: Iterable[Array],
    tolerance: float,
    project: LinearMap = lambda vector: vector,
    restart: Callable[[], Array] | None = None,
    memory: int | None = None,
) -> Iterator[ArnoldiStep]:
    """An orthonormal basis in the range of `project`, grown from the starts and their images.

    A vector is dropped if less than the share `tolerance` of it is new. When none is left,
    `restart` is asked for one. With one start, a `memory` of 2 vectors is Lanczos's recurrence.
    """
    queue, basis = deque(starts), deque[Array](maxlen=memory)

    def next_vector() -> tuple[Array, float]:
        while True:
            fresh = None if queue or restart is None else restart()
            given = vector = queue.popleft() if fresh is None else fresh
            known = np.reshape(basis, (len(basis), given.size))
            for _ in range(2):  # the second pass removes what rounding left
                vector = project(vector - known @ vector @ known)
            if (norm := float(np.linalg.norm(vector))) > tolerance * np.linalg.norm(given):
                return vector / norm, norm
            if fresh is not None or not (queue or restart):
                return vector, 0.0

    vector, norm = next_vector()
    while norm:
        basis.append(vector)
        queue.append(image := product(vector))
        vector, norm = next_vector()
        yield ArnoldiStep(basis[-1], image, norm)
