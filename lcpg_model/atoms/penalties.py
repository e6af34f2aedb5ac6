"""Sparsity penalties that are a weighted |x| less a convex function."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from lcpg_model.atoms.base import NonconvexAtom, checked
from lcpg_model.linalg.arrays import dense
from lcpg_model.ops.elementwise import ramp_integral


class Penalty(NonconvexAtom):
    """Even, with slope `beta` up to `start` that falls linearly to 0 at `end`."""

    def __init__(self, x: Any, title: str, beta: float, start: float, end: float) -> None:
        self.title, self.beta, self.start, self.end = title, beta, start, end
        super().__init__(x)

    def get_data(self) -> list[Any]:
        return [self.title, self.beta, self.start, self.end]

    def shape_from_args(self) -> tuple[int, ...]:
        return self.args[0].shape

    def sign_from_args(self) -> tuple[bool, bool]:
        return True, False

    def numeric(self, values: list[Any]) -> Any:
        x = np.minimum(np.abs(dense(values[0])), self.end)  # beyond it the two parts cancel
        return self.beta * x - ramp_integral(self.start, self.end, self.beta).value(x)

    def _grad(self, values: list[Any]) -> list[Any]:
        x = dense(values[0]).ravel(order="F")
        (concave_slope,) = ramp_integral(self.start, self.end, self.beta).partials(None, x)
        return [sp.diags_array(self.beta * np.sign(x) - concave_slope, format="csc")]


def scad(x: Any, beta: float, theta: float) -> Any:
    """Elementwise SCAD: `beta |x|` up to `beta`, constant from `beta theta` on."""
    beta, theta = checked("beta", beta), checked("theta", theta, above=1)
    return Penalty(x, "scad", beta, beta, beta * theta)


def mcp(x: Any, beta: float, theta: float) -> Any:
    """Elementwise minimax concave penalty: `beta |x| - x^2 / (2 theta)` up to `beta theta`."""
    beta, theta = checked("beta", beta), checked("theta", theta)
    return Penalty(x, "mcp", beta, 0.0, beta * theta)


def capped_l1(x: Any, beta: float, theta: float) -> Any:
    """Elementwise `beta min(|x|, theta)`."""
    beta, theta = checked("beta", beta), checked("theta", theta)
    return Penalty(x, "capped_l1", beta, theta, theta)
