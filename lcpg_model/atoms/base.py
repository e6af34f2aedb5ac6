"""What CVXPY asks of an atom, answered for one that promises no curvature."""

from typing import Any

from cvxpy.atoms.atom import Atom


class NonconvexAtom(Atom):
    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_atom_convex(self) -> bool:
        return False

    def is_atom_concave(self) -> bool:
        return False

    def is_incr(self, idx: int) -> bool:
        return False

    def is_decr(self, idx: int) -> bool:
        return False

    def _grad(self, values: list[Any]) -> list[Any]:
        return [None] * len(values)
