"""What bad input raises."""

import difflib
import inspect
import warnings

from cvxpy.error import SolverError


class ModelError(ValueError):
    """The problem, its data or its start cannot be used."""


class OptionError(ValueError):
    """An option is unknown, out of range, or does not apply to this model."""


class UnusableSolver(OptionError, SolverError):
    """CVXPY's `solver_path` passes on to the next solver only at its own kind of error."""


def suggestion(given: object, known: list[str]) -> str:
    """The end of a message about an unknown name."""
    by_lower_case = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(str(given).lower(), by_lower_case, n=1, cutoff=0.5)
    guess = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    return f"{guess} The choices are {', '.join(known)}."


def warn_the_caller(message: str) -> None:
    """At the first line up the stack that is neither ours nor CVXPY's."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("lcpg_model", "cvxpy"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)
