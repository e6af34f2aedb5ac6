"""The compiled model, for a user who wants to read it or to solve its subproblems by hand."""

from collections.abc import Iterator, Mapping
from typing import Any, Unpack

import cvxpy as cp
import numpy as np

from lcpg_model.errors import ModelError
from lcpg_model.frontend.compiled import compiled
from lcpg_model.options import Keywords, parse_options
from lcpg_model.reformulation.by_hand import ByHand
from lcpg_model.report.explain import explain
from lcpg_model.report.summary import size_summary
from lcpg_model.session.session import Session


class Explanation(str):
    """Text that a prompt or notebook shows as it would be printed."""

    def __repr__(self) -> str:
        return str(self)


class Reformulation:
    def __init__(self, problem: cp.Problem, options: Mapping[str, Any]) -> None:
        self._problem, self._options = problem, parse_options(options)
        self._summary = size_summary(self._session())

    def _session(self) -> Session:
        return Session(self._problem, self._options)

    def __repr__(self) -> str:
        return f"Reformulation({self._summary})"

    def explain(self) -> str:
        """Return the split of each function into f and chi, and then the plan of the solve."""
        with np.errstate(all="ignore"):
            return Explanation(explain(self._problem, self._session()))

    def subproblems(self) -> Iterator[cp.Problem]:
        """Yield the paper's convex subproblem at each iterate, for the caller to solve.

        Each is written in the user's variables. It has one constraint for each of the user's, of
        the form `f(x_k) + grad @ (x - x_k) + L / 2 * sum_squares(x - x_k) + chi(x) <= level`. The
        next is built from the values that its solve leaves in the variables, at the next levels.
        A step that the true model refuses is undone, and posed again with larger constants.

        A start that is not strictly feasible is first moved to one. The subproblems end after
        `max_iter` steps, or once they gain next to nothing, and leave the last iterate in the
        variables. Nothing checks that it is a KKT point.

        Raises:
            ModelError: If the model has integers or nonlinear equalities, or no strictly feasible
                point is found.

        Example:
            `for subproblem in lm.reformulate(problem).subproblems(): subproblem.solve()`
        """
        with np.errstate(all="ignore"):
            return ByHand(self._session()).subproblems()

    def subproblem(self) -> cp.Problem:
        """Return the convex problem for one step from the variables' present values.

        Solving it puts that step's end in the variables. It is the first of `subproblems`, except
        that a constraint which the point does not meet strictly becomes a penalty in the objective.
        """
        with np.errstate(all="ignore"):
            return ByHand(self._session()).first_subproblem()


def reformulate(problem: cp.Problem, **options: "Unpack[Keywords]") -> Reformulation:
    """Compile `problem` as `solve` would with these options, without solving it."""
    return Reformulation(problem, options)


def is_lcpg(problem: cp.Problem) -> bool:
    """Whether the compiler accepts `problem`. `reformulate` raises the reason if it does not."""
    try:
        compiled(problem).read()
    except ModelError:
        return False
    return True
