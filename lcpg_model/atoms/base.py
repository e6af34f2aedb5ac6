"""What the added atoms share."""

import math
from numbers import Integral, Real
from typing import Any

from cvxpy.atoms.atom import Atom

from lcpg_model.errors import ModelError


def checked(
    name: str, value: Any, above: float = 0, or_equal: bool = False, kind: Any = float
) -> Any:
    """`value` as a finite `kind`, float or int."""
    is_number = isinstance(value, Integral if kind is int else Real) and not isinstance(value, bool)
    if is_number and math.isfinite(value) and (value >= above if or_equal else value > above):
        return kind(value)
    noun = "an integer" if kind is int else "a finite number"
    bound = "at least" if or_equal else "above"
    raise ModelError(f"{name} must be {noun} {bound} {above:g}, not {value!r}.")


def checked_lipschitz(value: Any) -> float | None:
    return None if value is None else checked("lipschitz", value, or_equal=True)


class Titled(Atom):
    title: str

    def name(self) -> str:
        return f"{self.title}({self.args[0].name()})"


class NonconvexAtom(Titled):
    """What CVXPY asks of an atom, answered for one that promises no curvature."""

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def _promises_nothing(self, *_: int) -> bool:
        return False

    is_atom_convex = is_atom_concave = is_incr = is_decr = _promises_nothing
