"""Seeded models of 2 to 8 variables, with planted saddles, kinks, poles, offsets and units.

A model is a sum of traps, linked in ways that keep it feasible, its minimum attained and its
constraints qualified. It is drawn in canonical coordinates z, and posed in x = unit * (z + origin).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from benchmarks.models.traps import CUSPS, CVXPY, NUMPY, TRAPS, Atoms, Rng, Trap

LOOSE = 1e9

Term = Callable[[Atoms, Any], Any]  # of the atoms and the whole of z


@dataclass
class Canonical:
    """A model in plain NumPy. Its functions take a point, or one in each column."""

    costs: list[Term] = field(default_factory=list)
    below: list[Term] = field(default_factory=list)
    equal: list[Term] = field(default_factory=list)
    low: list[float] = field(default_factory=list)
    high: list[float] = field(default_factory=list)
    start: list[float] = field(default_factory=list)  # NaN where there is none
    inside: list[float] = field(default_factory=list)  # a feasible point

    def objective(self, z: np.ndarray) -> np.ndarray:
        return np.asarray(sum(cost(NUMPY, z) for cost in self.costs))

    def rows(self, z: np.ndarray) -> np.ndarray:
        """The inequalities, then the equalities."""
        values = [row(NUMPY, z) for row in self.below + self.equal]
        return np.reshape(values, (len(values), *z.shape[1:]))

    def add(self, trap: Trap) -> list[int]:
        """Returns where the trap's coordinates are in z."""
        size = len(trap.inside)
        at = list(range(len(self.low), len(self.low) + size))

        def placed(formula: Callable[..., Any]) -> Term:
            return lambda f, z: formula(f, *(z[i] for i in at))

        self.costs.append(placed(trap.cost))
        self.below += map(placed, trap.below)
        self.equal += map(placed, trap.equal)
        self.low += [trap.low] * size
        self.high += [trap.high] * size
        self.start += [np.nan] * size if trap.start is None else trap.start
        self.inside += trap.inside
        return at

    def add_free(self, value: Term) -> int:
        """One more coordinate, which has that value at the start and at the feasible point."""
        with np.errstate(all="ignore"):
            self.start.append(float(value(NUMPY, np.array(self.start, float))))
        self.inside.append(float(value(NUMPY, np.array(self.inside, float))))
        self.low.append(-np.inf)
        self.high.append(np.inf)
        return len(self.low) - 1


@dataclass(frozen=True)
class Model:
    problem: cp.Problem
    description: str
    canonical: Canonical
    variables: list[cp.Variable]
    unit: np.ndarray
    origin: np.ndarray

    def point(self) -> np.ndarray:
        """The variables' values in canonical coordinates, with NaN for none."""
        return np.array([x.value for x in self.variables], float) / self.unit - self.origin


def generate(seed: int) -> Model:
    rng = np.random.default_rng(seed)
    canonical, words = _draw(rng)
    return pose(canonical, rng, words)


def _draw(rng: Rng) -> tuple[Canonical, list[str]]:
    model, words, wanted = Canonical(), [], rng.integers(2, 7)
    linkable: list[int] = []  # held by bounds alone, so that a convex row keeps Slater's condition
    has_cusp = False
    while len(model.low) < wanted:
        make = TRAPS[rng.integers(len(TRAPS))]
        trap = make(rng)
        if len(model.low) + len(trap.inside) > 6:
            continue
        at = model.add(trap)
        linkable += [] if trap.below or trap.equal else at
        has_cusp |= make in CUSPS
        start = "no start" if trap.start is None else ", ".join(f"{t:.2g}" for t in trap.start)
        words.append(f"{make.__name__.replace('_', ' ')} ({start})")
    if len(linkable) > 1 and rng.random() < 0.4:
        words.append(_link(model, rng, rng.permutation(linkable)[:3].tolist()))
    if rng.random() < 0.25:
        words.append(_follow(model, rng))
    if not has_cusp and rng.random() < 0.15:
        words.append(_epigraph(model, rng))
    return model, words


def _link(model: Canonical, rng: Rng, at: list[int]) -> str:
    """One convex row, which the feasible point meets: strictly, if it is an inequality."""
    centre, room = list(model.inside), rng.uniform(0.3, 1)
    slopes = rng.uniform(0.5, 1.5, len(at)) * rng.choice([-1, 1], len(at))

    def plane(_: Atoms, z: Any) -> Any:
        return sum(a * (z[i] - centre[i]) for a, i in zip(slopes, at))

    kind = str(rng.choice(["linear equality", "linear inequality", "ball"]))
    if kind == "linear equality":
        model.equal.append(plane)
    elif kind == "linear inequality":
        model.below.append(lambda f, z: plane(f, z) - room)
    else:
        model.below.append(lambda _, z: sum((z[i] - centre[i]) ** 2 for i in at) - 2 * room)
    return f"{kind} on {at}"


def _follow(model: Canonical, rng: Rng) -> str:
    """A nonlinear equality that defines a new variable."""
    i, j = rng.choice(len(model.low), 2, replace=False)
    k = model.add_free(lambda _, z: z[i] * z[j])
    model.equal.append(lambda _, z: z[k] - z[i] * z[j])
    model.costs.append(lambda _, z: 0.1 * z[k] ** 2)
    return f"z{k} == z{i} z{j}"


def _epigraph(model: Canonical, rng: Rng) -> str:
    """Moves one cost into a row."""
    which = int(rng.integers(len(model.costs)))
    cost = model.costs[which]
    k = model.add_free(cost)
    model.below.append(lambda f, z: cost(f, z) - z[k])
    model.costs[which] = lambda _, z: z[k]
    return f"cost {which} as an epigraph"


def pose(canonical: Canonical, rng: Rng, words: Sequence[str] = ()) -> Model:
    """The CVXPY problem, in random disguises."""
    words, size = list(words), len(canonical.low)

    def powers(name: str, chance: float, least: int, most: int, count: int) -> np.ndarray | None:
        if not count or rng.random() >= chance:
            return None
        exponents = rng.integers(least, most + 1, count)
        words.append(f"{name} " + " ".join(f"1e{e}" for e in exponents))
        return 10.0**exponents

    def scales(name: str, count: int) -> np.ndarray:
        drawn = powers(name, 0.3, -6, 6, count)
        return np.ones(count) if drawn is None else drawn

    unit, shift = scales("units", size), powers("origins", 0.25, 0, 6, size)
    origin = np.zeros(size) if shift is None else shift * rng.choice([-1, 1], size)
    low, high, start = (
        unit * (np.array(z) + origin) for z in (canonical.low, canonical.high, canonical.start)
    )
    if rng.random() < 0.2:
        far = LOOSE * np.maximum(unit, 1)
        low, high = np.maximum(low, -far), np.minimum(high, far)
        words.append("loose bounds")
    if rng.random() < 0.3 and (start == 0).any():
        start[start == 0] = np.nan
        words.append("starts of 0 left out")
    as_rows = rng.random() < 0.5
    if np.isfinite([low, high]).any():
        words.append("bounds as rows" if as_rows else "bounds as attributes")

    variables, rows, z = [], [], []
    for i in range(size):
        x = cp.Variable(name=f"x{i}", **({} if as_rows else _attributes(low[i], high[i])))
        x.value = None if np.isnan(start[i]) else start[i]
        rows += [x >= low[i]] if as_rows and np.isfinite(low[i]) else []
        rows += [x <= high[i]] if as_rows and np.isfinite(high[i]) else []
        scaled = x if unit[i] == 1 else x / unit[i]
        z.append(scaled - origin[i] if origin[i] else scaled)
        variables.append(x)

    terms = canonical.below + canonical.equal
    for k, (term, scale) in enumerate(zip(terms, scales("rows times", len(terms)))):
        row = _times(scale, term(CVXPY, z))
        rows.append(row <= 0 if k < len(canonical.below) else row == 0)
    cost = sum(term(CVXPY, z) for term in canonical.costs)
    if (constant := powers("constant", 0.25, 3, 7, 1)) is not None:
        cost += constant[0] * rng.choice([-1, 1])
    cost = _times(scales("objective times", 1)[0], cost)
    if maximise := rng.random() < 0.2:
        words.append("maximised")
    problem = cp.Problem(cp.Maximize(-cost) if maximise else cp.Minimize(cost), rows)
    return Model(problem, "; ".join(words), canonical, variables, unit, origin)


def _attributes(low: float, high: float) -> dict[str, Any]:
    if high == np.inf and low in (0, -np.inf):
        return {"nonneg": bool(low == 0)}
    return {"bounds": [low, high]}


def _times(scale: float, expression: cp.Expression) -> cp.Expression:
    return expression if scale == 1 else scale * expression
