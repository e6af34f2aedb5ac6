"""A solve as a JAX function, and a JAX function or network as a term of a model."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from lcpg_model.atoms.code import MEAN_LOSS_WANTED, differentiated, differentiated_sum
from lcpg_model.errors import ModelError, require
from lcpg_model.layers.core import Core, Invocation
from lcpg_model.linalg.arrays import Array
from lcpg_model.ops.code.signature import Signature

jax, jnp = require("jax", "jax"), require("jax.numpy", "jax")
ravel_pytree = require("jax.flatten_util", "jax").ravel_pytree

__all__ = ["Layer", "blackbox", "finite_sum"]


class Layer:
    """Maps an array for each of `parameters` to a tuple with one for each of `variables`.

    It works under `jit`, `vmap` and first derivatives of either mode, and is otherwise as
    `lcpg_model.torch.Layer`.
    """

    def __init__(
        self,
        problem: Any,
        parameters: Sequence[Any],
        variables: Sequence[Any],
        *,
        on_failure: str = "raise",
        **options: Any,
    ) -> None:
        self._core = Core(problem, parameters, variables, on_failure, options)

    def __call__(
        self, *parameters: Any, start: Any = None, warm_start: Any = None, solver_args: Any = None
    ) -> tuple[Any, ...]:
        call, arrays = self._core.call(parameters, start, solver_args, jnp.asarray)
        keys = jnp.asarray(self._core.keys(warm_start, call.batch))
        dtype = jnp.result_type(float, *arrays[: len(parameters)])
        whole = [
            jnp.broadcast_to(array, call.batch + leaf.shape).astype(dtype)
            for array, leaf in zip(arrays, call.leaves)
        ]
        starts = jax.lax.stop_gradient(whole[len(parameters) :])
        return tuple(_solve(self._core, call, dtype, keys, starts, whole[: len(parameters)]))


def _on_host(fun: Callable[..., Any], shapes: Any, *args: Any) -> Any:
    """Outside any trace it is called directly, so that its errors keep their types."""

    def on_arrays(*arrays: Any) -> Any:
        results = fun(*jax.tree.map(np.asarray, arrays))
        return jax.tree.map(lambda shape, result: result.astype(shape.dtype), shapes, results)

    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(args)):
        return jax.pure_callback(on_arrays, shapes, *args, vmap_method="broadcast_all")
    return jax.tree.map(jnp.asarray, on_arrays(*args))


def _doubles(arrays: Sequence[Array]) -> list[Array]:
    return [array.astype(float) for array in arrays]


def _solved(core: Core, call: Invocation, dtype: Any, keys: Any, starts: Any, arrays: Any) -> Any:
    """The states travel as pairs of integers, since JAX may allow only single precision."""

    def solve(keys: Array, arrays: list[Array]) -> Any:
        values, states = core.solve(call, keys, _doubles(arrays))
        return values, states.view(np.uint32)

    values = [jax.ShapeDtypeStruct(call.batch + v.shape, dtype) for v in core.variables]
    states = jax.ShapeDtypeStruct((*call.batch, 2 * core.state_size), np.uint32)
    return _on_host(solve, (values, states), keys, arrays + starts)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _solve(core: Core, call: Invocation, dtype: Any, keys: Any, starts: Any, arrays: Any) -> Any:
    return _solved(core, call, dtype, keys, starts, arrays)[0]


@_solve.defjvp
def _solve_with_changes(
    core: Core, call: Invocation, dtype: Any, primals: Any, tangents: Any
) -> Any:
    """JAX transposes a linear solve by the caller's rule, so the derivative is posed as one: with
    the matrix [I 0; -J I], on the changes of the Parameters and of the variables.
    """
    (values, states), arrays = _solved(core, call, dtype, *primals), primals[2]

    def plus(way: Callable[..., Any], onto: Any, seeds: Any, sign: float = 1.0) -> Any:
        def run(states: Array, arrays: Any, seeds: Any) -> Any:
            return way(
                call, np.ascontiguousarray(states).view(float), _doubles(arrays), _doubles(seeds)
            )

        shapes = [jax.ShapeDtypeStruct(each.shape, dtype) for each in onto]
        return [a + sign * b for a, b in zip(onto, _on_host(run, shapes, states, arrays, seeds))]

    right, unravel = ravel_pytree((tangents[2], [jnp.zeros_like(value) for value in values]))

    def on_flat(fun: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *args: ravel_pytree(fun(*unravel(args[-1])))[0]

    changes = jax.lax.custom_linear_solve(
        on_flat(lambda given, own: (given, plus(core.forward, own, given, -1.0))),
        right,
        on_flat(lambda given, own: (given, plus(core.forward, own, given))),
        on_flat(lambda given, own: (plus(core.backward, given, own), own)),
        # It is not, but JAX reads the matrix itself only for second derivatives, which then raise.
        symmetric=True,
    )
    return values, unravel(changes)[1]


def _in_doubles(fun: Callable[..., Any]) -> Callable[..., Any]:
    """Return `fun` as a function of NumPy arrays, run in double precision so that `tol` can be met.

    It is compiled, unless it branches on its values or selects entries by them.
    """
    compiled = jax.jit(fun)

    def run(*arrays: Array) -> Any:
        nonlocal compiled
        with jax.enable_x64():
            inputs = [jnp.asarray(array) for array in arrays]
            try:
                return jax.tree.map(np.asarray, compiled(*inputs))
            except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
                compiled = fun
                return jax.tree.map(np.asarray, fun(*inputs))
            except TypeError as error:
                if "float32" not in str(error) or "float64" not in str(error):
                    raise
                raise ModelError(
                    "The function of blackbox is run in double precision, and an operation in it "
                    "will not mix that with float32 data. Cast the weights and any initial state "
                    f"inside the function, as in w.astype(x.dtype). JAX said: {error}"
                ) from error

    return run


def blackbox(
    fun: Callable[..., Any],
    x: Any,
    size: int | tuple[int, ...] | None = None,
    *,
    rowwise: bool = False,
) -> Any:
    """Return a JAX function of CVXPY expressions, as a term of a model.

    `fun` returns only its value. It is run in double precision, and JAX gives its derivatives.
    `x`, `size` and `rowwise` are as for `lm.blackbox`.
    """
    return differentiated(fun, x, size, rowwise, partial(_derive, fun))


def _derive(fun: Callable[..., Any], signature: Signature) -> tuple[Any, Any]:
    """Return the compiled functions of a flat point that `Differentiated` needs."""

    def value_at(point: Any) -> Any:
        parts = jnp.split(point, np.cumsum(signature.argument_sizes)[:-1])
        arguments = (part.reshape(shape) for part, shape in zip(parts, signature.arguments))
        return jnp.asarray(fun(*arguments))

    def linearised(point: Any, seeds: Any) -> Any:
        value, pull = jax.vjp(value_at, point)
        if not signature.fits(value.shape):
            return value, None
        return value, jax.vmap(pull)(seeds.astype(value.dtype).reshape(-1, *value.shape))[0]

    def curved(point: Any, weights: Any, moves: Any) -> Any:
        gradient = jax.grad(lambda z: weights @ jnp.ravel(value_at(z)))
        return jax.vmap(lambda move: jax.jvp(gradient, [point], [move])[1])(moves)

    products = _in_doubles(curved)
    return _in_doubles(linearised), lambda *at: partial(products, *at)


def finite_sum(fun: Callable[..., Any], x: Any, *data: Any, lipschitz: float | None = None) -> Any:
    """The mean of a smooth loss over the rows of `data`, which stochastic methods sample.

    `fun(array, *rows)` gets the value of the CVXPY expression `x` and the same rows of each array
    in `data`, and returns their mean loss. It is run in double precision, and JAX gives its
    gradient. It is compiled once for each number of rows.
    """

    def mean_loss(point: Any, *rows: Any) -> Any:
        loss = fun(point, *rows)
        if isinstance(loss, tuple) or jnp.size(loss) != 1:
            raise ModelError(MEAN_LOSS_WANTED)
        return jnp.reshape(loss, ())

    return differentiated_sum(fun, x, data, _in_doubles(jax.value_and_grad(mean_loss)), lipschitz)
