"""Whether a point is a local minimum, by a search that shares no code with the method.

All is in a planted model's canonical coordinates. Points are compared only after they have been put
on the constraints, so a tolerated violation neither gains nor loses anything.
"""

from itertools import combinations, product

import numpy as np
from scipy.optimize import minimize

from benchmarks.models.planted import Canonical, Model

FEASIBLE = 1e-6  # a row's violation, over the larger of 1 and its slope
EXACT = 1e-11  # the violation of points that are compared
RADIUS = 0.05  # in each coordinate; at 0.01 a cubic inflection would fall by less than DROP
DROP, SHARE = 1e-5, 2e-6  # a fall counts above both; the second, of the value, is twice tol
RIDGE = 1e-7  # a rise that parts two minima
SAMPLES = 150
_STEP = 1e-7  # of central differences


def verdict(model: Model, status: str) -> str:
    """Every planted model is feasible, and attains its minimum."""
    if status == "optimal":
        return "false optimal" if flaw(model.canonical, model.point()) else "right"
    for claim in ("infeasible", "unbounded"):
        if status.startswith(claim):
            return f"false {claim}"
    return "not optimal"


@np.errstate(all="ignore")
def flaw(model: Canonical, z: np.ndarray) -> str:
    """Why z is no local minimum, or an empty string."""
    if not np.isfinite(z).all():
        return "no point"
    boxed = np.clip(z, model.low, model.high)
    column = boxed[:, None]
    slopes = np.fmax(1, np.linalg.norm(_jacobians(model, column)[0], axis=1))
    violation = np.max([*abs(z - boxed), *abs(_unmet(model, column)[:, 0]) / slopes])
    if not violation <= FEASIBLE:
        return f"violation {violation:.1e}"
    centre, value = _settle(model, boxed)
    if not np.isfinite(value):
        return "outside a domain"
    drop = _descent(model, centre, value)
    return f"a point nearby is lower by {drop:.1e}" if drop > max(DROP, SHARE * abs(value)) else ""


def _settle(model: Canonical, z: np.ndarray) -> tuple[np.ndarray, float]:
    """The best feasible stand-in for z. Cusps lie at 0, and being next to one is as good."""
    snapped = z
    for mark in np.zeros(z.size), model.low, model.high:
        snapped = np.where(abs(z - mark) <= FEASIBLE, mark, snapped)
    points, values = _restore(model, np.c_[z, snapped, snapped], np.array([0, 0, 1], bool), 40)
    if np.isinf(values).all():
        return z, float(model.objective(z))
    return points[:, values.argmin()], float(values.min())


def _descent(model: Canonical, centre: np.ndarray, value: float) -> float:
    """The largest fall found to a nearby feasible point that no ridge parts from the centre."""
    moves = _moves(centre.size)
    trials = centre[:, None] + np.hstack([RADIUS * r * moves for r in (0.9, 0.1, 0.003)])
    points, values = _nearby(model, centre, trials)
    if (drop := _reachable(model, centre, value, points, values)) > DROP:
        return drop
    # From far out, since at a saddle SLSQP would not move either.
    outer = np.where(abs(points - centre[:, None]).max(axis=0) > RADIUS / 2, values, np.inf)
    starts = [centre, points[:, outer.argmin()]] if np.isfinite(outer).any() else [centre]
    polished = np.column_stack([_slsqp(model, centre, start) for start in starts])
    return _reachable(model, centre, value, *_nearby(model, centre, polished))


def _moves(size: int) -> np.ndarray:
    """Columns that move each coordinate, each pair, and random few."""
    axes, rng = np.eye(size), np.random.default_rng(0)
    signs = list(product((1, -1), repeat=2))
    pairs = [s * a + t * b for a, b in combinations(axes, 2) for s, t in signs]
    few = rng.uniform(-1, 1, (SAMPLES, size)) * (rng.random((SAMPLES, size)) < 3 / size)
    few[::2] = np.sign(few[::2])
    return np.vstack([axes, -axes, *pairs, few]).T


def _nearby(
    model: Canonical, centre: np.ndarray, trials: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each trial restored in both ways, with an infinite value if it left the neighbourhood."""
    hold = np.repeat([False, True], trials.shape[1])
    points, values = _restore(model, np.hstack([trials, trials]), hold)
    near = abs(points - centre[:, None]).max(axis=0) <= 1.5 * RADIUS
    return points, np.where(near, values, np.inf)


def _reachable(
    model: Canonical, centre: np.ndarray, value: float, points: np.ndarray, values: np.ndarray
) -> float:
    """A shallow minimum is still one, so the way to a lower point must not climb."""
    for k in np.argsort(values)[:8]:
        if not values[k] < value - DROP:
            break
        way = centre[:, None] + np.outer(points[:, k] - centre, np.geomspace(1e-3, 1, 24))
        heights = _nearby(model, centre, way)[1].reshape(2, -1).min(axis=0)
        if heights[np.isfinite(heights)].max(initial=-np.inf) <= value + RIDGE:
            return float(value - values[k])
    return 0.0


def _slsqp(model: Canonical, centre: np.ndarray, start: np.ndarray) -> np.ndarray:
    def gradient(z: np.ndarray) -> np.ndarray:
        ahead, behind = (model.objective(z[:, None] + h * np.eye(z.size)) for h in (_STEP, -_STEP))
        return np.nan_to_num((ahead - behind) / (2 * _STEP))

    def rows(kind: str, part: slice) -> dict[str, object]:
        return {
            "type": kind,
            "fun": lambda z: -model.rows(z)[part],
            "jac": lambda z: -_jacobians(model, z[:, None])[0, part],
        }

    constraints = [rows("ineq", slice(len(model.below)))] if model.below else []
    constraints += [rows("eq", slice(len(model.below), None))] if model.equal else []
    low, high = np.maximum(model.low, centre - RADIUS), np.minimum(model.high, centre + RADIUS)
    found = minimize(
        model.objective,
        np.clip(start, low, high),
        jac=gradient,
        method="SLSQP",
        bounds=np.c_[low, high],
        constraints=constraints,
        options={"maxiter": 10, "ftol": 1e-9},
    )
    return np.nan_to_num(found.x)


def _restore(
    model: Canonical, points: np.ndarray, hold: np.ndarray, steps: int = 8
) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Newton onto the constraints. The value is infinite where that fails.

    Columns marked in `hold` keep their entries at 0 or on a bound.
    """
    low, high = np.array(model.low)[:, None], np.array(model.high)[:, None]
    points = np.clip(points, low, high)
    free = ~(hold & ((points == 0) | (points == low) | (points == high)))
    active = np.zeros(model.rows(points).shape, bool)
    active[len(model.below) :] = True
    for _ in range(steps):
        unmet = np.nan_to_num(_unmet(model, points), posinf=0, neginf=0)
        active |= unmet != 0
        todo = (abs(unmet) > EXACT).any(axis=0)
        if not todo.any():
            break
        J = _jacobians(model, points[:, todo])
        J *= active.T[todo, :, None] * free.T[todo, None, :]
        gram = J @ J.mT
        gram += np.eye(len(unmet)) * (1e-12 * gram + 1e-30)
        moved = points[:, todo] - (J.mT @ np.linalg.solve(gram, unmet.T[todo, :, None]))[..., 0].T
        free[:, todo] &= (low <= moved) & (moved <= high)
        points[:, todo] = np.clip(moved, low, high)
    values = model.objective(points)
    sound = (abs(_unmet(model, points)) <= EXACT).all(axis=0) & np.isfinite(values)
    return points, np.where(sound, values, np.inf)


def _unmet(model: Canonical, points: np.ndarray) -> np.ndarray:
    rows = model.rows(points)
    rows[: len(model.below)] = np.maximum(rows[: len(model.below)], 0)
    return rows


def _jacobians(model: Canonical, points: np.ndarray) -> np.ndarray:
    """Indexed by point, row and coordinate. Undefined entries are 0."""
    steps = _STEP * np.eye(len(points))[:, None, :]
    ahead, behind = model.rows(points[..., None] + steps), model.rows(points[..., None] - steps)
    return np.nan_to_num((ahead - behind) / (2 * _STEP), posinf=0, neginf=0).transpose(1, 0, 2)
