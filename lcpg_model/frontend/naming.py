"""Short text for an expression in a message. CVXPY's own prints data and class names."""

import sys
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import BinaryOperator, MulExpression
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.constraints import PSD, Equality, Inequality

from lcpg_model.frontend.cvxpy_internals import given_name
from lcpg_model.linalg.arrays import dense

SHOWN_DEPTH, SHOWN_ARGS = 7, 5  # deeper and later parts are shown as ...
_NAMES = {"QuadForm": "quad_form", "Sum": "sum", "GeoMeanApprox": "geo_mean", "normNuc": "norm_nuc"}
_RELATIONS = {Inequality: "<=", Equality: "=="}


def one_line(text: str) -> str:
    """Without line breaks, terminal escapes or other control characters."""
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)


def describe(item: Any, limit: int = 100) -> str:
    text = " ".join(one_line(_text(item, SHOWN_DEPTH)).split())
    return text if len(text) <= limit else f"{text[: limit // 2]} ... {text[-limit // 2 :]}"


def in_full(item: Any) -> str:
    """Return an expression or a constraint on one line, with no part left out but long data."""
    return one_line(_text(item, sys.maxsize, sys.maxsize))


def _text(item: Any, depth: int, shown_args: int = SHOWN_ARGS) -> str:
    if isinstance(item, cp.Constant):
        return _data(item)
    if isinstance(item, cp.Variable | cp.Parameter):
        return str(item.name())
    if not hasattr(item, "args") or not depth:
        return "..."
    args = [_text(arg, depth - 1, shown_args) for arg in item.args[:shown_args]]
    args += ["..."] * (len(item.args) > shown_args)
    label = f"{item.label}: " if getattr(item, "label", None) else ""
    return label + _form(item, args)


def _form(item: Any, args: list[str]) -> str:
    def operand(i: int) -> str:
        return f"({args[i]})" if isinstance(item.args[i], AddExpression) else args[i]

    if type(item) in _RELATIONS:
        return f"{args[0]} {_RELATIONS[type(item)]} {args[1]}"
    if isinstance(item, PSD):
        return f"{args[0]} >> 0"
    if isinstance(item, cp.Minimize | cp.Maximize):
        return f"{item.NAME} {args[0]}"
    if isinstance(item, AddExpression):
        return " + ".join(args).replace("+ -", "- ")
    if isinstance(item, NegExpression):
        return f"-{operand(0)}"
    if type(item) is MulExpression:  # CVXPY broadcasts a row or a column by a product with ones
        for own, axis in ((0, 1), (1, 0)):
            if _is_ones(ones := item.args[own]) and ones.shape[axis] == 1:
                return operand(1 - own)
    if isinstance(item, BinaryOperator):
        return f"{operand(0)} {'*' if isinstance(item, cp.multiply) else item.OP_NAME} {operand(1)}"
    if isinstance(item, Promote | cp.broadcast_to):
        return operand(0)
    if isinstance(item, index):
        spans = map(_span, item.key, item.args[0].shape)
        return f"{operand(0)}[{', '.join(spans)}]"
    if isinstance(item, special_index):
        keys = item.key if isinstance(item.key, tuple) else (item.key,)
        return f"{operand(0)}[{', '.join(map(_key, keys))}]"
    if isinstance(item, cp.quad_over_lin) and args[1] == "1":
        return f"sum_squares({args[0]})"
    if isinstance(item, cp.Pnorm):
        return f"norm({args[0]}{'' if item.p == 2 else f', {float(item.p):g}'})"
    if isinstance(item, cp.Power):
        p = _text(item.p, 1)
        return {"2": f"square({args[0]})", "0.5": f"sqrt({args[0]})"}.get(
            p, f"power({args[0]}, {p})"
        )
    name = getattr(item, "title", None) or _NAMES.get(type(item).__name__, type(item).__name__)
    return f"{name}({', '.join(args)})"


def _is_ones(item: Any) -> bool:
    is_array = isinstance(item, cp.Constant) and isinstance(item.value, np.ndarray)
    return is_array and item.ndim == 2 and item.size > 1 and bool((item.value == 1).all())


def _span(span: slice, length: int) -> str:
    """CVXPY has filled in its ends."""
    if span.stop == span.start + 1:
        return str(span.start)
    first, end = (0, length) if span.step > 0 else (length - 1, -1)
    start, stop = (None if a == b else a for a, b in ((span.start, first), (span.stop, end)))
    return _key(slice(start, stop, span.step))


def _key(key: Any) -> str:
    if isinstance(key, slice):
        ends = ("" if end is None else str(end) for end in (key.start, key.stop))
        return ":".join([*ends, *[str(key.step)] * (key.step not in (None, 1))])
    return str(key) if key is None or isinstance(key, int | np.integer) else "..."


def _data(constant: Any) -> str:
    if constant.size > 4 or constant.ndim > 1:
        return given_name(constant) or f"<{'x'.join(map(str, constant.shape))} data>"
    numbers = ", ".join(f"{number:.6g}" for number in np.ravel(dense(constant.value)))
    return f"[{numbers}]" if constant.ndim else numbers
