"""What a solve leaves for the next."""

import copy
import weakref
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from lcpg_model.errors import ModelError
from lcpg_model.frontend.builder import same_values
from lcpg_model.frontend.compiled import Compiled, variants_of
from lcpg_model.frontend.cvxpy_internals import held_array, value_of
from lcpg_model.linalg.arrays import Array
from lcpg_model.method.costs import Setups
from lcpg_model.method.descents import Start
from lcpg_model.options import Options
from lcpg_model.result import Result

# By variable, the array that an optimal solve wrote. It lapses when the user sets another value.
_WRITTEN: "weakref.WeakValueDictionary[int, Array]" = weakref.WeakValueDictionary()


@dataclass(frozen=True)
class Solved:
    start: Start  # the answer, with its multipliers, steps and curvature
    parameters: list[Any]
    step_options: tuple[Any, ...]
    result: Result


def _step_options(options: Options) -> tuple[Any, ...]:
    return (
        options.solver,
        options.step,
        options.levels,
        options.algorithm,
        options.inexact,
        options.output,
    )


class Warmth:
    def __init__(self) -> None:
        self.setups = Setups()
        self.solved: Solved | None = None
        self._failure: tuple[Array, Array] | None = None  # what it left, and where it began

    def given(self, values: Array) -> Array:
        """The variables' values, unless a failed solve left them."""
        if self._failure and np.array_equal(values, self._failure[0], equal_nan=True):
            return self._failure[1]
        return values

    def start(self, source: Compiled, x: Array, options: Options) -> Start:
        if self.solved and np.array_equal(self.solved.start.x, x):
            same_steps = self.solved.step_options == _step_options(options)
            return self.solved.start if same_steps else Start(x, self.solved.start.duals)
        variables = source.layout.variables
        is_ours = all(
            (held := held_array(v)) is not None and _WRITTEN.get(v.id) is held for v in variables
        )
        if is_ours and np.array_equal(x, source.layout.start()):
            return Start(x, source.read_duals())
        return Start(x)

    def has_same_parameters(self, source: Compiled) -> bool:
        now = map(value_of, source.survey.parameters)
        return self.solved is not None and all(map(same_values, self.solved.parameters, now))

    def note_answer(
        self, source: Compiled, answer: Start, options: Options, result: Result
    ) -> None:
        parameters = [copy.copy(value_of(parameter)) for parameter in source.survey.parameters]
        self.solved, self._failure = (
            Solved(answer, parameters, _step_options(options), result),
            None,
        )
        for variable in source.layout.variables:
            if (held := held_array(variable)) is not None:
                _WRITTEN[variable.id] = held

    def note_failure(self, source: Compiled, given: Array) -> None:
        self._failure = source.layout.start(), given


def last_answer(problem: Any) -> tuple[Compiled, Solved]:
    """The one that the problem holds."""
    result = getattr(problem.solver_stats, "extra_stats", None)
    for source in variants_of(problem):
        warmth = warmth_of(source)
        if warmth.solved and warmth.solved.result is result and problem.status == cp.OPTIMAL:
            if not warmth.has_same_parameters(source):
                raise ModelError("A Parameter has changed since the last solve. Solve again first.")
            return source, warmth.solved
    found = f"It ended {result.status}." if isinstance(result, Result) else "There is none."
    raise ModelError(f"Derivatives need a solve by method='lcpg' that ends optimal. {found}")


def warmth_of(source: Compiled) -> Warmth:
    return source.cache.setdefault(Warmth, Warmth())
