"""Models with thousands of keep-out constraints. The seed moves the start, never the model.

Distances are squared and vectorised: DCCP solves that form about three times faster than norms.
"""

import cvxpy as cp
import numpy as np

# DCCP's default initial penalty of 0.005 takes three times as long here, for the same objective.
DCCP_OPTIONS = {"solver": "CLARABEL", "tau_ini": 1.0}


def circle_packing(circles: int = 100, seed: int = 0) -> cp.Problem:
    """Half the side of the least square that holds unequal circles, from an overlapping start."""
    radii = np.random.default_rng(0).uniform(0.5, 1.5, circles)
    centres, half_side = cp.Variable((circles, 2), name="centres"), cp.Variable(name="half_side")
    spread = 0.6 * np.sqrt(np.pi * radii @ radii)
    centres.value = np.random.default_rng([1, seed]).uniform(-spread, spread, centres.shape)
    half_side.value = spread + radii.max()
    i, j = np.triu_indices(circles, 1)
    constraints = [
        cp.sum(cp.square(centres[i] - centres[j]), axis=1) >= (radii[i] + radii[j]) ** 2,
        radii[:, None] + centres <= half_side,
        radii[:, None] - centres <= half_side,
    ]
    return cp.Problem(cp.Minimize(half_side), constraints)


def _discs(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Centres and radii of disjoint discs, thickest about the line from (0, 0) to (20, 0)."""
    rng = np.random.default_rng(0)
    centres, radii = np.empty((0, 2)), np.empty(0)
    while radii.size < count:
        centre, radius = [rng.uniform(2, 18), rng.normal(0, 2)], rng.uniform(0.5, 1.2)
        if (np.linalg.norm(centres - centre, axis=1) > radii + radius + 0.1).all():
            centres, radii = np.vstack([centres, centre]), np.r_[radii, radius]
    return centres, radii


def obstacle_path(steps: int = 200, obstacles: int = 20, seed: int = 0) -> cp.Problem:
    """The least energy (squared length, at even speed) of a path past discs, from a wavy start."""
    centres, radii = _discs(obstacles)
    points = cp.Variable((steps + 1, 2), name="points")
    time = np.linspace(0, 1, steps + 1)
    waves = np.sin(np.pi * np.outer(time, [1, 2, 3]))
    points.value = np.c_[20 * time, waves @ np.random.default_rng([1, seed]).normal(size=3)]
    step, disc = np.divmod(np.arange((steps - 1) * obstacles), obstacles)
    constraints = [
        cp.sum(cp.square(points[1 + step] - centres[disc]), axis=1) >= radii[disc] ** 2,
        points[0] == np.array([0.0, 0.0]),
        points[steps] == np.array([20.0, 0.0]),
    ]
    return cp.Problem(cp.Minimize(steps * cp.sum_squares(points[1:] - points[:-1])), constraints)
