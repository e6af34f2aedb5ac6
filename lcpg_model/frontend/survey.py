"""One walk over the user's expressions: finds the leaves, and refuses unusable data."""

from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.transforms.partial_optimize import PartialProblem

from lcpg_model.errors import ModelError
from lcpg_model.frontend.naming import describe
from lcpg_model.linalg.arrays import first_not_finite

# CVXPY's own recursion stops near depth 300 unless the user raises Python's limit.
MAX_DEPTH = 5_000
HAS_PARAMETER, HAS_VARIABLE, HAS_PROGRAM = 1, 2, 4


def children_first(root: Any, children: Callable[[Any], list[Any]], done: Any) -> Iterator[Any]:
    """Each item after its children, without recursion. The caller marks items as `done`."""
    stack = [(root, False)]
    while stack:
        item, expanded = stack.pop()
        if done(item):
            continue
        if expanded:
            yield item
        else:
            stack.append((item, True))
            stack += [(child, False) for child in reversed(children(item))]


def check_parameter(parameter: Any, value: Any) -> None:
    if value is None:
        raise ModelError(f"Parameter {parameter.name()} has no value. Set its .value first.")
    if found := first_not_finite(value):
        raise ModelError(f"Parameter {parameter.name()} holds {found}. Give it finite values.")


class Survey:
    """With `lifts`, Parameters count as variables too."""

    def __init__(self, lifts: bool = False) -> None:
        self._of_parameter = HAS_PARAMETER | HAS_VARIABLE * lifts
        self.variables: list[Any] = []
        self.parameters: list[Any] = []
        self._contents: dict[int, int] = {}
        self._depths: dict[int, int] = {}
        self._roots: list[Any] = []  # keeps alive what the ids above refer to
        self._bad_data: dict[int, str] = {}

    def contents(self, expr: Any) -> int:
        """HAS_VARIABLE, HAS_PARAMETER and HAS_PROGRAM, as bits."""
        if id(expr) not in self._contents:
            self.add(expr)
        return self._contents[id(expr)]

    def add(self, root: Any, shown_as: Any = None) -> None:
        self._roots.append(root)
        for expr in children_first(root, _children, lambda e: id(e) in self._contents):
            contents, depth = self._leaf_contents(expr), 0
            for child in _children(expr):
                self._refuse_bad_data(child, expr)
                contents |= self._contents[id(child)]
                depth = max(depth, self._depths[id(child)] + 1)
            if depth > MAX_DEPTH:
                raise ModelError(
                    f"An expression is nested more than {MAX_DEPTH:,} deep. Give intermediate "
                    "results variables of their own, tied by equality constraints."
                )
            self._contents[id(expr)], self._depths[id(expr)] = contents, depth
        self._refuse_bad_data(root, root if shown_as is None else shown_as)

    def _leaf_contents(self, expr: Any) -> int:
        if isinstance(expr, cp.Variable):
            if expr.attributes["boolean"] is not False or expr.attributes["integer"] is not False:
                raise ModelError(
                    f"Variable {expr.name()} is integer or boolean, and LCPG is a continuous "
                    "method. Use a mixed-integer solver, or relax it to 0 <= x <= 1 with "
                    "cp.multiply(x, 1 - x) <= 0 and best_of=... for a local answer."
                )
            self.variables.append(expr)
            return HAS_VARIABLE
        if isinstance(expr, cp.Parameter):
            self.parameters.append(expr)
            return self._of_parameter
        if isinstance(expr, cp.Constant) and (found := first_not_finite(expr.value)):
            self._bad_data[id(expr)] = found
        return HAS_PROGRAM if isinstance(expr, SuppFuncAtom | PartialProblem) else 0

    def _refuse_bad_data(self, child: Any, parent: Any) -> None:
        if id(child) in self._bad_data:
            raise ModelError(
                f"A constant in {describe(parent)} holds {self._bad_data[id(child)]}. Clean the "
                "data; for a missing bound, drop that row or use Variable(bounds=...)."
            )


def arguments(expr: Any) -> list[Any]:
    """What a rule is given."""
    if isinstance(expr, PartialProblem):
        return expr.dont_opt_vars
    return expr.variables() if isinstance(expr, SuppFuncAtom) else expr.args


def _children(expr: Any) -> list[Any]:
    if isinstance(expr, Atom):
        # Some atoms hold an exponent, a threshold or a function outside their arguments.
        held = [getattr(expr, name, None) for name in ("p", "M", "A", "f")]
        return expr.args + [item for item in held if isinstance(item, cp.Expression)]
    if isinstance(expr, PartialProblem):
        return [*expr.dont_opt_vars, *expr.parameters(), *expr.constants()]
    return [*expr.variables(), *expr.parameters()] if expr.args else []
