"""Checks on the solvers' `solver_opts`."""

from numbers import Integral, Real

from lcpg_model.errors import OptionError


def iteration_limit(solver: str, value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise OptionError(f"{solver}'s max_iter must be a positive integer, not {value!r}.")
    return int(value)


def positive_number(solver: str, option: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) > 0:
        raise OptionError(f"{solver}'s {option} must be a positive number, not {value!r}.")
    return float(value)
