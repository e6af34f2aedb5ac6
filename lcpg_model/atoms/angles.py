"""The inverse trigonometric functions, which CVXPY lacks."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from lcpg_model.atoms.base import NonconvexAtom
from lcpg_model.errors import ModelError
from lcpg_model.graph.op import Elementwise
from lcpg_model.linalg.arrays import dense
from lcpg_model.ops import elementwise


class Angle(NonconvexAtom):
    """An elementwise function of real arguments, which all have one shape."""

    op: Elementwise

    def __init__(self, *args: Any) -> None:
        self.title = self.op.name.value
        super().__init__(*args)

    def name(self) -> str:
        return f"{self.title}({', '.join(arg.name() for arg in self.args)})"

    def validate_arguments(self) -> None:
        if any(arg.is_complex() for arg in self.args):
            raise ModelError(f"The arguments of lm.{self.title} must be real.")

    def shape_from_args(self) -> tuple[int, ...]:
        return self.args[0].shape

    @np.errstate(invalid="ignore")
    def numeric(self, values: list[Any]) -> Any:
        return self.op.value(*map(dense, values))

    def _grad(self, values: list[Any]) -> list[Any]:
        entries = [dense(value).ravel(order="F") for value in values]
        slopes = self.op.partials(self.op.value(*entries), *entries)
        return [sp.diags_array(slope, format="csc") for slope in slopes]


class Atan(Angle):
    op = elementwise.ATAN


class Atan2(Angle):
    op = elementwise.ATAN2


class Asin(Angle):
    op = elementwise.ASIN


class Acos(Angle):
    op = elementwise.ACOS


def atan(x: Any) -> Any:
    """Return the elementwise arctangent of `x`, between -pi/2 and pi/2."""
    return Atan(x)


def atan2(y: Any, x: Any) -> Any:
    """Return the elementwise angle of the point (x, y), between -pi and pi.

    The arguments are broadcast against each other. The angle has no slope at the origin, and jumps
    across the negative x axis, so the model should keep the point away from that half-line.
    """
    args = [cp.Expression.cast_to_const(arg) for arg in (y, x)]
    try:
        shape = np.broadcast_shapes(*(arg.shape for arg in args))
    except ValueError:
        shapes = " and ".join(str(arg.shape) for arg in args)
        raise ModelError(f"lm.atan2 cannot broadcast the shapes {shapes}.") from None
    return Atan2(*(arg if arg.shape == shape else cp.broadcast_to(arg, shape) for arg in args))


def asin(x: Any) -> Any:
    """Return the elementwise arcsine of `x`, which is thereby kept between -1 and 1."""
    return Asin(x)


def acos(x: Any) -> Any:
    """Return the elementwise arccosine of `x`, which is thereby kept between -1 and 1."""
    return Acos(x)
