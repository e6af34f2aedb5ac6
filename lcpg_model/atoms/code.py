"""Atoms for functions given as Python code."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from lcpg_model.atoms.base import NonconvexAtom, checked, checked_lipschitz
from lcpg_model.errors import ModelError
from lcpg_model.graph.op import Op
from lcpg_model.linalg.arrays import dense, first_not_finite
from lcpg_model.ops.code import Code, Differentiated
from lcpg_model.ops.sampled import SampledMean
from lcpg_model.stochastic.populations import DaskRows, Draws, LocalRows, is_dask_array

MEAN_LOSS_WANTED = (
    "The function of finite_sum must return one number, the mean loss of its rows, as an array of "
    "its framework that depends on its first argument."
)


class CodeAtom(NonconvexAtom):
    def __init__(self, x: Any, op: Op, shape: tuple[int, ...] = ()) -> None:
        self.op, self.title, self._output_shape = op, op.title, shape
        super().__init__(x)

    def get_data(self) -> list[Any]:
        return [self.op, self._output_shape]

    def shape_from_args(self) -> tuple[int, ...]:
        return self._output_shape

    def _forward(self, values: list[Any]) -> tuple[Any, Any]:
        return self.op.forward([dense(values[0]).astype(float).ravel()])

    def numeric(self, values: list[Any]) -> Any:
        return self._forward(values)[0].reshape(self.shape)[()]

    def _grad(self, values: list[Any]) -> list[Any]:
        (jacobian,) = self.op.pullback(np.eye(self.size), self._forward(values)[1])
        column_major = np.arange(self.args[0].size).reshape(self.args[0].shape).ravel(order="F")
        return [sp.csc_array(jacobian[:, column_major].T)]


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
        title=checked_call("blackbox", fun, x),
        fun=fun,
        input_shape=x.shape,
        output_shape=() if size is None else (checked("size", size, kind=int),),
        lipschitz=checked_lipschitz(lipschitz),
    )
    return CodeAtom(x, op, op.output_shape)


def differentiated(
    fun: Any, x: Any, size: int | None, linearised: Callable[..., Any], curved: Callable[..., Any]
) -> Any:
    """The `blackbox` of a framework."""
    op = Differentiated(
        title=checked_call("blackbox", fun, x),
        fun=linearised,
        curved=curved,
        input_shape=x.shape,
        output_shape=() if size is None else (checked("size", size, kind=int),),
    )
    return CodeAtom(x, op, op.output_shape)


def finite_sum(fun: Callable[..., Any], x: Any, *data: Any, lipschitz: float | None = None) -> Any:
    """The mean of a smooth loss over the rows of `data`, which stochastic methods sample.

    `fun(array, *rows)` gets the same rows of each array in `data`, and returns their mean loss and
    its gradient. The arrays may be NumPy, SciPy sparse or Dask arrays.
    """
    code = Code(title=checked_call("finite_sum", fun, x), fun=fun, input_shape=x.shape)
    arrays = [_by_rows(part) for part in data]
    counts = [part.shape[0] if part.ndim else 0 for part in arrays]
    if not counts or not counts[0] > 0 or any(count != counts[0] for count in counts):
        raise ModelError(
            f"lm.finite_sum needs data arrays with the same, known, positive number of rows, not "
            f"{counts}. To get row numbers instead, pass np.arange(n)."
        )
    population = (DaskRows if any(map(is_dask_array, arrays)) else LocalRows)(code, arrays)
    op = SampledMean(
        title=code.title, population=population, lipschitz=checked_lipschitz(lipschitz)
    )
    return CodeAtom(x, op)


def differentiated_sum(
    fun: Any,
    x: Any,
    data: Sequence[Any],
    with_gradient: Callable[..., Any],
    lipschitz: float | None,
) -> Any:
    """Return the `finite_sum` of a framework, given `fun` with its gradient on NumPy arrays."""
    checked_call("finite_sum", fun, x)

    def on_dense_rows(point: Any, *rows: Any) -> Any:
        return with_gradient(
            point, *(each.toarray() if sp.issparse(each) else each for each in rows)
        )

    on_dense_rows.__name__ = getattr(fun, "__name__", type(fun).__name__)
    return finite_sum(on_dense_rows, x, *data, lipschitz=lipschitz)


def _by_rows(data: Any) -> Any:
    if isinstance(data, cp.Expression):
        raise ModelError(
            f"The data of lm.finite_sum must be arrays, not the CVXPY {type(data).__name__} "
            f"{data.name()[:40]}. Pass its value, or join it to the second argument with cp.hstack."
        )
    if is_dask_array(data):
        return data
    if hasattr(data, "to_dask_array"):
        return data.to_dask_array(lengths=True)
    if hasattr(data, "to_numpy") and np.asarray(data).dtype == object:
        with suppress(TypeError, ValueError):  # columns of mixed or nullable types, and no text
            data = data.to_numpy(dtype=float, na_value=np.nan)
    try:
        array = sp.csr_array(data) if sp.issparse(data) else np.asarray(data)
    except ValueError:
        raise ModelError("The data of lm.finite_sum has rows of different lengths.") from None
    if array.dtype.kind in "fc" and (found := first_not_finite(array)):
        raise ModelError(f"The data of lm.finite_sum holds {found}. Clean it.")
    return array


def expectation(
    fun: Callable[..., Any],
    x: Any,
    draw: Callable[..., Any],
    samples: int = 20_000,
    lipschitz: float | None = None,
) -> Any:
    """The expected value of a smooth loss.

    `draw(rng, size)` returns a batch, and `fun(array, batch)` its mean loss and that mean's
    gradient. Values and residuals are reported on one fixed batch of `samples` draws.
    """
    code = Code(title=checked_call("expectation", fun, x), fun=fun, input_shape=x.shape)
    if not callable(draw):
        raise ModelError(f"lm.expectation needs a function draw(rng, size), not {draw!r}.")
    op = SampledMean(
        title=code.title,
        population=Draws(code, draw, checked("samples", samples, kind=int)),
        is_expectation=True,
        lipschitz=checked_lipschitz(lipschitz),
    )
    return CodeAtom(x, op)
