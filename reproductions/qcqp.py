"""The paper's penalised QCQP.

    minimise    x'Q_0 x / 2 + b_0'x + |x|_1
    subject to  x'Q_i x / 2 + b_i'x <= 10,  i = 1..10,    |x| <= radius

with Q_i = F_i'F_i - shift I. The paper writes F_i'F_i as V D V', so F_i = sqrt(D) V'.
"""

import math
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from lcpg_model.errors import OptionError
from lcpg_model.linalg.arrays import Array, Matrix

CONSTRAINTS = 10
DENSITY = 0.01
FORMS = ("sum_squares", "quad_form")


@dataclass(frozen=True)
class Data:
    """Entry 0 of `factors` and `b` belongs to the objective."""

    factors: list[Matrix]
    b: list[Array]
    shift: float
    radius: float = math.sqrt(20)
    level: float = 10.0

    @property
    def n(self) -> int:
        return self.b[0].size


def generate(n: int, convex: bool, seed: int, nonzeros_per_row: int | None = None) -> Data:
    """A random instance. `nonzeros_per_row` replaces the paper's density of 1%."""
    if n < 1:
        raise OptionError(f"n must be at least 1, not {n}.")
    if nonzeros_per_row is not None and not 1 <= nonzeros_per_row <= n:
        raise OptionError(f"nonzeros_per_row must be from 1 to {n}, not {nonzeros_per_row}.")
    rng = np.random.default_rng(seed)
    factors = [_factor(n, nonzeros_per_row, rng) for _ in range(CONSTRAINTS + 1)]
    b = [10 + rng.standard_normal(n) for _ in factors]
    return Data(factors, b, shift=0.0 if convex else 10.0)


def _factor(n: int, nonzeros_per_row: int | None, rng: np.random.Generator) -> Matrix:
    if nonzeros_per_row is None:
        factor = sp.random_array((n, n), density=DENSITY, format="csr", rng=rng)
    else:
        count = n * nonzeros_per_row
        index = np.int32 if count < 2**31 else np.int64
        columns = rng.integers(n, size=count, dtype=index)
        starts = np.arange(0, count + 1, nonzeros_per_row, dtype=index)
        factor = sp.csr_array((rng.random(count), columns, starts), shape=(n, n))
        factor.sum_duplicates()  # the rare column drawn twice in a row
    factor.data *= np.repeat(np.sqrt(rng.uniform(0, 100, n)), np.diff(factor.indptr))
    return factor


def build(data: Data, form: str = "sum_squares") -> tuple[cp.Problem, cp.Variable]:
    """The problem and its variable, started at 0. The ball is the last constraint."""
    if form not in FORMS:
        raise OptionError(f"form must be one of {FORMS}, not {form!r}.")
    x = cp.Variable(data.n, name="x", value=np.zeros(data.n))
    rows = []
    for factor, b in zip(data.factors, data.b):
        if form == "quad_form":
            matrix = factor.T @ factor - data.shift * sp.eye_array(data.n)
            rows.append(0.5 * cp.quad_form(x, matrix, assume_PSD=not data.shift) + b @ x)
        else:
            row = 0.5 * cp.sum_squares(factor @ x) + b @ x
            rows.append(row - 0.5 * data.shift * cp.sum_squares(x) if data.shift else row)
    constraints = [row <= data.level for row in rows[1:]] + [cp.norm(x) <= data.radius]
    return cp.Problem(cp.Minimize(rows[0] + cp.norm1(x)), constraints), x


def build_for_dccp(data: Data, x: cp.Variable) -> cp.Problem:
    """The nonconvex problem in the same variable, as DCCP needs it.

    DCCP refuses `convex - convex`, so concave terms go to the right-hand sides, and the
    objective's behind a bounded variable.
    """
    gain = cp.Variable(name="gain", value=0.0)
    convex = [0.5 * cp.sum_squares(factor @ x) + b @ x for factor, b in zip(data.factors, data.b)]
    shifted = 0.5 * data.shift * cp.sum_squares(x)
    constraints = [row <= data.level + shifted for row in convex[1:]]
    constraints += [cp.norm(x) <= data.radius, gain <= shifted]
    constraints += [gain <= 0.5 * data.shift * data.radius**2]
    return cp.Problem(cp.Minimize(convex[0] + cp.norm1(x) - gain), constraints)
