"""Wrappers that leave a term's value alone and tell the compiler how to treat it."""

import math
from numbers import Real
from typing import Any

from cvxpy.atoms.affine.wraps import Wrap

from lcpg_model.errors import ModelError


def checked_number(name: str, value: Any, above: float = 0.0, inclusive: bool = False) -> float:
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (number > above or (inclusive and number == above)):
            return number
    bound = "at least" if inclusive else "above"
    raise ModelError(f"{name} must be a finite number {bound} {above:g}, not {value!r}.")


def checked_lipschitz(value: Any) -> float | None:
    return None if value is None else checked_number("lipschitz", value, inclusive=True)


class Marker(Wrap):
    def __init__(self, expr: Any, number: float | None = None) -> None:
        self.number = number
        super().__init__(expr)

    def get_data(self) -> list[Any]:
        return [self.number]

    @property
    def title(self) -> str:
        return type(self).__name__.lower()

    def name(self) -> str:
        return f"{self.title}({self.args[0].name()})"


class Smooth(Marker):
    pass


class Prox(Marker):
    pass


class Smoothed(Marker):
    pass


def smooth(expr: Any, lipschitz: float | None = None) -> Any:
    """Linearise `expr` at each iterate, even where the compiler would keep it exact.

    `lipschitz` bounds the curvature of each entry in the variables, for `step="fixed"`.
    """
    return Smooth(expr, checked_lipschitz(lipschitz))


def prox(expr: Any) -> Any:
    """Keep the convex term `expr` exact in each subproblem, even where it is smooth."""
    marked = Prox(expr)
    if not (marked.is_convex() or marked.is_concave()):
        raise ModelError(
            f"lm.prox needs a term that is convex by CVXPY's rules, and {marked.args[0]} is not. "
            "Wrap only its convex part."
        )
    return marked


def smoothed(expr: Any, accuracy: float) -> Any:
    """Replace the max, abs, hinge and l1, l2 or infinity norms in `expr` by smooth upper bounds.

    The solver sees a function at most `accuracy` above `expr`. `.value` stays that of `expr`.
    """
    return Smoothed(expr, checked_number("accuracy", accuracy))
