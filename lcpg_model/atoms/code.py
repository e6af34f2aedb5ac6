"""Atoms for functions given as Python code."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from lcpg_model.arrays import dense
from lcpg_model.atoms.base import NonconvexAtom
from lcpg_model.atoms.markers import checked_lipschitz
from lcpg_model.errors import ModelError
from lcpg_model.oracles.code import Code


class CodeAtom(NonconvexAtom):
    def __init__(self, x: Any, op: Code) -> None:
        self.op = op
        super().__init__(x)

    def get_data(self) -> list[Any]:
        return [self.op]

    def name(self) -> str:
        return f"{self.op.name}({self.args[0].name()})"

    def shape_from_args(self) -> tuple[int, ...]:
        return self.op.output_shape

    def numeric(self, values: list[Any]) -> Any:
        return self.op.forward([dense(values[0]).astype(float).ravel()])[0].reshape(self.shape)

    def _grad(self, values: list[Any]) -> list[Any]:
        _, jacobian = self.op.forward([dense(values[0]).astype(float).ravel()])
        column_major = np.arange(self.args[0].size).reshape(self.args[0].shape).ravel(order="F")
        return [sp.csc_array(jacobian[:, column_major].T)]


def checked_count(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ModelError(f"{name} must be a positive integer, not {value!r}.")
    return int(value)


def checked_call(atom: str, fun: Any, x: Any) -> str:
    """The atom's name in messages, once its function and argument are known to be usable."""
    if not callable(fun):
        raise ModelError(f"The first argument of lm.{atom} must be a function, not {fun!r}.")
    if not isinstance(x, cp.Expression) or x.is_complex():
        raise ModelError(
            f"The second argument of lm.{atom} must be one real CVXPY expression. "
            "Join several with cp.hstack, and split a complex one with cp.real and cp.imag."
        )
    return f"{atom}[{getattr(fun, '__name__', type(fun).__name__)}]"


def blackbox(
    fun: Callable[..., Any], x: Any, size: int | None = None, lipschitz: float | None = None
) -> Any:
    """A smooth function of the expression `x`, given as code.

    `fun(array)` returns `(value, gradient)`, or with `size=m` `(values, m-by-n Jacobian)`, dense or
    sparse. It returns NaN outside its domain. `lipschitz` is for `step="fixed"`.
    """
    op = Code(
        name=checked_call("blackbox", fun, x),
        fun=fun,
        input_shape=x.shape,
        output_shape=() if size is None else (checked_count("size", size),),
        lipschitz=checked_lipschitz(lipschitz),
    )
    return CodeAtom(x, op)
