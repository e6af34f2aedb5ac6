"""Small dense quadratics over a box, with an optional weighted l1 term, solved exactly."""

import numpy as np
from scipy.linalg import lapack

from lcpg_model.linalg.arrays import Array


def solve_definite(matrix: Array, right: Array) -> Array:
    _, solution, failed = lapack.dposv(matrix, right)
    if failed or not np.isfinite(solution.sum()):
        raise np.linalg.LinAlgError("not positive definite")
    return solution


def solve_square(matrix: Array, right: Array) -> Array:
    """`np.linalg.solve`, whose checks take longer than these small systems do."""
    _, _, solution, failed = lapack.dgesv(matrix, right)
    if failed:
        raise np.linalg.LinAlgError("singular")
    return solution


def minimise_on_box(
    hessian: Array,
    linear: Array,
    lower: Array,
    upper: Array,
    start: Array,
    l1: Array | None = None,
    kinks: Array | None = None,
    most_faces: int | None = None,
) -> tuple[Array, Array]:
    """Minimise `u @ hessian @ u / 2 + linear @ u + l1 @ |u - kinks|`, by active sets from `start`.

    Returns the minimiser, and which of its entries are at neither a bound nor a kink. Cut short by
    `most_faces`, it returns a point no worse than `start`.
    """
    point = start.copy()
    if l1 is not None:
        kinks = np.where(l1 > 0, kinks, np.nan)  # type: ignore[arg-type]
    at_face_minimum, blocked = False, False
    for _ in range(most_faces or 10 * point.size + 20):
        gradient = hessian @ point + linear
        free = (point > lower) & (point < upper)
        rise = fall = gradient  # the slopes met on moving up, and on moving down
        if l1 is not None:
            free &= point != kinks
            rise = gradient + np.where(point >= kinks, l1, -l1)
            fall = gradient + np.where(point > kinks, l1, -l1)
        rising = ~free & (rise < 0) & (point < upper) & (not blocked)
        falling = ~free & (fall > 0) & (point > lower) & (not blocked)
        slopes = np.where(falling, fall, rise)
        while True:  # a released entry that would move the wrong way is held again
            released = rising | falling
            if at_face_minimum and not released.any():
                return point, free
            moving = np.flatnonzero(free | released)
            if not moving.size:
                break
            face = hessian[moving[:, None], moving]
            step = solve_definite(face, -slopes[moving])
            wrong = moving[(rising[moving] & (step <= 0)) | (falling[moving] & (step >= 0))]
            if not wrong.size:
                break
            rising[wrong] = falling[wrong] = False
        if not moving.size:
            at_face_minimum, blocked = True, False
            continue
        here = point[moving]
        stops = np.where(step > 0, upper[moving], lower[moving])
        if l1 is not None:
            ahead = kinks[moving]  # type: ignore[index]
            stops = np.where(
                ((ahead - here) * step > 0) & ((stops - ahead) * step > 0), ahead, stops
            )
        room = np.where(step == 0, np.inf, (stops - here) / step)
        first = room.min()
        blocked = bool(first < 1)
        at_face_minimum = not blocked
        if first > 1 and moving.size == point.size:  # nothing is held, so nothing can be released
            return here + step, np.ones(point.size, dtype=bool)
        # A projected step can settle many bounds at once; the first stop always descends.
        lengths = [1.0, 0.25, first] if blocked else [1.0]
        moves = [np.where(room <= t, stops, here + t * step) for t in lengths if t >= min(first, 1)]
        point[moving] = (
            moves[0]
            if len(moves) == 1
            else min(moves, key=lambda u: (u - here) @ (slopes[moving] + 0.5 * (face @ (u - here))))
        )
    return point, (point > lower) & (point < upper) & (point != kinks)
