"""A solve as a PyTorch layer, and a PyTorch function or network as a term of a model."""

import copy
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from functools import partial, reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from lcpg_model.atoms.code import MEAN_LOSS_WANTED, differentiated, differentiated_sum
from lcpg_model.errors import ModelError, require
from lcpg_model.layers.core import Core
from lcpg_model.linalg.arrays import Array
from lcpg_model.ops.code.signature import Signature

if TYPE_CHECKING:
    import torch
else:
    torch = require("torch", "torch")

__all__ = ["Layer", "blackbox", "finite_sum"]


class Layer(torch.nn.Module):
    """Maps a tensor for each of `parameters` to a tuple with one for each of `variables`.

    A leading axis is a batch. `options` are those of `lm.solve`. With `on_failure="warn"`, a sample
    that fails or has no derivative gets a warning and a gradient of 0, in place of an error.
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
        super().__init__()
        self._core = Core(problem, parameters, variables, on_failure, options)

    @torch.compiler.disable  # The solver is NumPy code, which `torch.compile` must not trace.
    def forward(
        self, *parameters: Any, start: Any = None, warm_start: Any = None, solver_args: Any = None
    ) -> tuple[Any, ...]:
        """`start` lists a tensor or None for each of `variables`, or maps any variables to tensors.

        `warm_start=True` starts each sample from the last answer at its place in the batch. An
        integer for each sample starts it from the last answer that had the same one.
        """
        call, tensors = self._core.call(parameters, start, solver_args, _as_tensor)
        keys = torch.as_tensor(self._core.keys(warm_start, call.batch)).cpu().numpy()
        whole = [t.expand(call.batch + leaf.shape) for t, leaf in zip(tensors, call.leaves)]
        starts = [_array(tensor) for tensor in whole[len(parameters) :]]
        own = [t for t in parameters if torch.is_tensor(t) and t.is_floating_point()] or tensors
        types = [t.dtype for t in own if t.is_floating_point()] or [torch.get_default_dtype()]
        device = next((t.device for t in own if t.device.type != "cpu"), "cpu")
        values = _Solve.apply(self._core, call, keys, starts, *whole[: len(parameters)])
        return tuple(value.to(device, reduce(torch.promote_types, types)) for value in values)


def _as_tensor(value: Any) -> Any:
    return value if torch.is_tensor(value) else torch.as_tensor(np.array(value))


def _array(tensor: Any) -> Array:
    return tensor.detach().to("cpu", torch.float64).numpy()


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, core: Core, call: Any, keys: Array, starts: Any, *tensors: Any) -> Any:
        values, states = core.solve(call, keys, [*map(_array, tensors), *starts])
        ctx.pull = partial(core.backward, call)
        ctx.save_for_backward(torch.from_numpy(states), *tensors)
        return tuple(map(torch.tensor, values))

    @staticmethod
    @torch.compiler.disable
    def backward(ctx: Any, *slopes: Any) -> Any:
        states, *tensors = ctx.saved_tensors
        gradients = _Pull.apply(ctx.pull, states.numpy(), len(tensors), *tensors, *slopes)
        return None, None, None, None, *gradients


class _Pull(torch.autograd.Function):
    """The backward pass as an operation of its own, so that differentiating it raises an error.

    PyTorch's `once_differentiable` misses that its result depends on the Parameters, and would
    report a second derivative of 0.
    """

    @staticmethod
    def forward(ctx: Any, pull: Any, states: Array, count: int, *tensors: Any) -> Any:
        arrays = [_array(tensor) for tensor in tensors]
        gradients = pull(states, arrays[:count], arrays[count:])
        return tuple(torch.tensor(g).to(tensor) for g, tensor in zip(gradients, tensors))

    @staticmethod
    def backward(ctx: Any, *slopes: Any) -> Any:
        raise RuntimeError("An lcpg_model Layer can be differentiated only once.")


class _InDoubles(torch.overrides.TorchFunctionMode):
    """Single precision could not meet `tol`. This leaves a network's own weights as they are."""

    def __torch_function__(self, fun: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        named = {name: _doubled(value) for name, value in (kwargs or {}).items()}
        return _doubled(fun(*_doubled(args), **named))


def _doubled(item: Any) -> Any:
    if type(item) in (list, tuple):
        return type(item)(map(_doubled, item))
    return item.double() if torch.is_tensor(item) and item.is_floating_point() else item


def _run(fun: Any, signature: Signature, point: Array, *rows: Array) -> tuple[Any, Any]:
    """Return the flat input and the output of one call, with a module in evaluation mode."""
    is_module = isinstance(fun, torch.nn.Module)
    modules = list(fun.modules()) if is_module else []
    if any(isinstance(module, torch.jit.ScriptModule) for module in modules):
        # TorchScript ignores `_InDoubles`, so a copy of the weights is converted instead.
        fun = copy.deepcopy(fun).double()
        modules = list(fun.modules())

    device = next((p.device for p in fun.parameters()), "cpu") if is_module else "cpu"
    x = torch.tensor(point.ravel(), device=device, requires_grad=True)
    parts = zip(x.split(signature.argument_sizes), signature.arguments)
    arguments = [part.reshape(shape).clone() for part, shape in parts]
    with ExitStack() as stack, _InDoubles():
        for module in modules:
            if module.training:
                module.training = False
                stack.callback(setattr, module, "training", True)
        try:
            return x, fun(*arguments, *(torch.tensor(each, device=device) for each in rows))
        except RuntimeError as error:
            if "TorchScript" not in str(error) or "Double" not in str(error):
                raise
            raise ModelError(
                "A TorchScript module inside the function of blackbox has single-precision "
                "weights. Pass the module itself, or convert it with .double()."
            ) from error


def _pulled(output: Any, x: Any, seeds: Any, keep: bool = False) -> Any:
    """Return each row of `seeds` times the Jacobian of `output` in `x`, shape (k, x.numel())."""
    seeds = seeds.to(x).reshape(-1, *output.shape)
    zeros = x.new_zeros(len(seeds), x.numel())
    if not output.requires_grad:
        return zeros

    def gradient(seed: Any, **options: bool) -> Any:
        (found,) = torch.autograd.grad(
            output, x, seed, retain_graph=True, create_graph=keep, allow_unused=True, **options
        )
        return found

    if len(seeds) > 1:
        # A backward pass that leaves PyTorch, as a Layer's does, cannot be batched.
        with suppress(RuntimeError):
            rows = gradient(seeds, is_grads_batched=True)
            return zeros if rows is None else rows.reshape(len(seeds), -1)
    rows = [gradient(seed) for seed in seeds]
    return zeros if rows[0] is None else torch.stack(rows).reshape(len(seeds), -1)


@torch.inference_mode(False)
@torch.enable_grad()
def _linearised(fun: Any, signature: Signature, point: Array, seeds: Array, *rows: Array) -> Any:
    """Return the value and `seeds @ jacobian`, or None for that if the value is of no use."""
    x, value = _run(fun, signature, point, *rows)
    if not torch.is_tensor(value):
        return value, None
    if not (value.requires_grad and signature.fits(tuple(value.shape))):
        return _array(value), None
    return _array(value), _array(_pulled(value, x, torch.tensor(seeds)))


@torch.inference_mode(False)
@torch.enable_grad()
def _curved(fun: Any, signature: Signature, point: Array, weights: Array) -> Any:
    x, value = _run(fun, signature, point)
    gradient = _pulled(value, x, torch.tensor(weights), keep=True)
    return lambda moves: _array(_pulled(gradient, x, torch.tensor(moves)))


def blackbox(
    fun: Callable[..., Any],
    x: Any,
    size: int | tuple[int, ...] | None = None,
    *,
    rowwise: bool = False,
) -> Any:
    """Return a PyTorch function or module of CVXPY expressions, as a term of a model.

    `fun` returns only its value. It is run in double precision, with its present weights, and
    autograd gives its derivatives. `x`, `size` and `rowwise` are as for `lm.blackbox`.
    """

    def derive(signature: Signature) -> tuple[Any, Any]:
        return partial(_linearised, fun, signature), partial(_curved, fun, signature)

    return differentiated(fun, x, size, rowwise, derive)


def finite_sum(fun: Callable[..., Any], x: Any, *data: Any, lipschitz: float | None = None) -> Any:
    """The mean of a smooth loss over the rows of `data`, which stochastic methods sample.

    `fun(tensor, *rows)` gets the value of the CVXPY expression `x` and the same rows of each array
    or tensor in `data`, and returns their mean loss. It is run in double precision, and autograd
    gives its gradient. `torch.func.functional_call` runs a network on weights taken from `tensor`.
    """
    arrays = [part.detach().cpu().numpy() if torch.is_tensor(part) else part for part in data]

    def with_gradient(point: Array, *rows: Array) -> Any:
        value, gradient = _linearised(fun, Signature((point.shape,)), point, np.ones(1), *rows)
        if gradient is None:
            raise ModelError(MEAN_LOSS_WANTED)
        return value.ravel(), gradient

    return differentiated_sum(fun, x, arrays, with_gradient, lipschitz)
