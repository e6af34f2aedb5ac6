"""The Maros-Meszaros convex QPs, read from MATLAB files."""

from pathlib import Path

import cvxpy as cp
import scipy.io
import scipy.sparse as sp

from benchmarks.data.listed import read_columns

INFINITE = 9e19  # the files write an absent side as 1e20


def optima(folder: Path) -> dict[str, float]:
    """Of the problems whose files are there."""
    listed = read_columns(folder / "optima.csv", "optimum")
    return {name: value for name, (value,) in listed.items() if (folder / f"{name}.mat").exists()}


def build(folder: Path, name: str) -> cp.Problem:
    """Minimise x'Px / 2 + q'x + r subject to l <= Ax <= u. The bounds are rows of A."""
    data = scipy.io.loadmat(folder / f"{name}.mat")
    P, A = (sp.csr_array(data[key].astype(float)) for key in "PA")
    q, r, lower, upper = (data[key].astype(float).ravel() for key in "qrlu")
    x, equal = cp.Variable(q.size), lower == upper
    above, below = (lower > -INFINITE) & ~equal, (upper < INFINITE) & ~equal
    rows = [A[equal] @ x == upper[equal]] if equal.any() else []
    rows += [A[above] @ x >= lower[above]] if above.any() else []
    rows += [A[below] @ x <= upper[below]] if below.any() else []
    cost = cp.quad_form(x, P, assume_PSD=True) / 2 + q @ x + r.item()
    return cp.Problem(cp.Minimize(cost), rows)
