"""Wrappers that leave a term's value alone and tell the compiler how to treat it."""

from typing import Any

from cvxpy.atoms.affine.wraps import Wrap

from lcpg_model.atoms.base import Titled, checked, checked_lipschitz
from lcpg_model.errors import ModelError


class Marker(Titled, Wrap):
    def __init__(self, expr: Any, number: float | None = None) -> None:
        self.number, self.title = number, type(self).__name__.lower()
        super().__init__(expr)

    def get_data(self) -> list[Any]:
        return [self.number]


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
    return Smoothed(expr, checked("accuracy", accuracy))
