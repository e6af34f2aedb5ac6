"""The options of `solve`, checked before any work is done."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from difflib import get_close_matches
from functools import lru_cache
from numbers import Integral, Real
from typing import Any, Literal, TypedDict, get_args

import numpy as np

from lcpg_model.errors import OptionError, suggestion, warn_the_caller


class Keywords(TypedDict, total=False):
    """The fields of `Options` as a caller gives them, for editors and type checkers."""

    solver: str | None
    algorithm: Literal["lcpg", "lcspg", "lcsvrg"]
    step: Literal["adaptive", "fixed", "newton", "proximal"]
    levels: Literal["geometric", "harmonic"]
    tol: float | None
    max_iter: int | None
    time_limit: float | None
    seed: int | None
    best_of: int | None
    verbose: bool
    warm_start: bool
    solver_opts: Mapping[str, Any] | None
    callback: Callable[[Any], Any] | None
    executor: Any
    batch_size: int | None
    inexact: bool
    strong_convexity: float | None
    output: Literal["last", "random"]
    gap: float | None


class SolveKeywords(Keywords, total=False):
    solver_path: list[str | tuple[str, Mapping[str, Any]]] | None


_CHOICES = {
    name: list(get_args(Keywords.__annotations__[name]))
    for name in ("algorithm", "step", "levels", "output")
}
_LEAST_INTEGER = {"max_iter": 0, "seed": 0, "best_of": 1, "batch_size": 1}
_POSITIVE = ("tol", "gap", "time_limit", "strong_convexity")
_HUGE = 1e38  # compares with any float type, and with integers too large for one
_FLAGS = ("verbose", "warm_start", "inexact")
# CVXPY's keywords that change nothing here, and those that do not while they are False.
_HARMLESS = (
    "canon_backend",
    "ignore_dpp",
    "enforce_dpp",
    "requires_grad",
    "solver_verbose",
    "bibtex",
)
_HARMLESS_IF_OFF = ("gp", "qcp", "nlp")
# A keyword this much like one of ours is a slip, and is not passed to a named solver.
_SLIP = 0.85
# What users bring along from DCCP, nlp=True and SciPy. The nearest name would mislead them.
_OF_PEERS = {
    "ep": "Use tol, which bounds the KKT residuals.",
    "k_ccp": "Use best_of.",
    **dict.fromkeys(("nlp", "gp", "qcp"), "Leave it out: method='lcpg' takes its place."),
    "x0": "Give the start in the variables' .value.",
    **dict.fromkeys(
        ("tau_ini", "tau_max", "mu", "max_slack"),
        "Leave it out: penalties are set automatically.",
    ),
}


@dataclass(frozen=True)
class Options:
    solver: str | None = None
    algorithm: str = "lcpg"
    step: str = "adaptive"
    levels: str = "geometric"
    tol: float = 1e-6
    max_iter: int = 5_000
    time_limit: float = math.inf
    seed: int = 0
    best_of: int = 1
    verbose: bool = False
    warm_start: bool = True
    solver_opts: Mapping[str, Any] = field(default_factory=dict)
    callback: Callable[[Any], Any] | None = None
    executor: Any = None
    batch_size: int | None = None
    inexact: bool = False
    strong_convexity: float | None = None
    output: str = "last"
    gap: float | None = None

    @property
    def is_stochastic(self) -> bool:
        return self.algorithm != "lcpg"

    @property
    def adapts(self) -> bool:
        """Whether the steps may use exact curvature. The paper's settings never do."""
        return self.step != "fixed" and self.levels == "geometric" and self.solver != "CONEX"

    @property
    def names_steps(self) -> bool:
        """Whether the user has asked for one family of steps, which no other route may replace."""
        return self.step in ("newton", "proximal")

    @property
    def is_plain(self) -> bool:
        """Whether each solve ends at an exact local optimum, as a search needs."""
        return self.adapts and not self.is_stochastic and self.output == "last"


_NAMES = [option.name for option in fields(Options)]


def parse_options(given: Mapping[str, Any]) -> Options:
    """None stands for an option's default."""
    own, of_solver = {}, {}
    for name, value in given.items():
        if name in _NAMES:
            if value is not None:
                own[name] = _checked(name, value)
        elif name == "requires_grad" and value:
            warn_the_caller(
                "requires_grad is not needed. In place of problem.backward() and "
                "problem.derivative(), call lm.backward(problem) and lm.derivative(problem)."
            )
        elif name in _HARMLESS or (name in _HARMLESS_IF_OFF and not value):
            continue
        elif given.get("solver") is not None and not _is_slip(name):
            of_solver[name] = value  # as in CVXPY
        else:
            hint = f" {_OF_PEERS[name]}" if name in _OF_PEERS else suggestion(name, _NAMES)
            raise OptionError(f"There is no option {name!r}.{hint}")
    if of_solver:
        own["solver_opts"] = {**own.get("solver_opts", {}), **of_solver}
    if "gap" in own:  # a point's own error must leave room for the bound's
        own.setdefault("tol", min(Options.tol, own["gap"] / 10))
    options = Options(**own)
    if options.batch_size and not options.is_stochastic:
        raise OptionError("batch_size needs algorithm='lcspg' or 'lcsvrg'.")
    if options.strong_convexity and (options.step, options.levels) != ("fixed", "geometric"):
        raise OptionError("strong_convexity sets the rate of levels='geometric' with step='fixed'.")
    if options.step == "newton" and (options.is_stochastic or not options.adapts):
        raise OptionError(
            "step='newton' needs exact curvature, which rules out the stochastic algorithms, "
            "levels='harmonic' and solver='CONEX'. Drop that option, or step."
        )
    if options.gap and not options.is_plain:
        raise OptionError("With gap, leave out the paper's settings and the stochastic algorithms.")
    if options.executor is not None and options.callback is not None:
        raise OptionError(
            "A callback cannot watch starts that run on an executor. Drop one of them."
        )
    return options


@lru_cache
def _is_slip(name: str) -> bool:
    return name in _OF_PEERS or bool(get_close_matches(name, _NAMES, cutoff=_SLIP))


def parse_solver_path(path: Any, options: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The options for each solver in turn. As in CVXPY, an entry is a name or (name, options)."""
    if options.get("solver") is not None:
        raise OptionError("Give solver or solver_path, not both.")
    pairs: list[Any] = [
        (p, {}) if isinstance(p, str) else p for p in (path if isinstance(path, list) else ())
    ]
    if not pairs or not all(
        isinstance(p, tuple) and len(p) == 2 and isinstance(p[1], Mapping) for p in pairs
    ):
        raise OptionError(f"solver_path must be a list of names or (name, options), not {path!r}.")
    return [{**options, **own, "solver": name} for name, own in pairs]


def whole_number(name: str, value: Any, least: int) -> int:
    """A float such as 1e4 counts."""
    if not (_is_number(value) and least <= value < math.inf and value == int(value)):
        raise OptionError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return int(value)


def positive_number(name: str, value: Any, finite: bool = False) -> float:
    if not (_is_number(value) and value > 0) or (finite and value >= _HUGE):
        raise OptionError(f"{name} must be a positive number, not {value!r}.")
    return math.inf if value >= _HUGE else float(value)


def _is_number(value: Any) -> bool:
    return isinstance(value, (float, int, Real)) and not isinstance(value, bool)


def _checked(name: str, value: Any) -> Any:
    def refuse(wanted: str) -> OptionError:
        return OptionError(f"{name} must be {wanted}, not {value!r}.")

    if name in _CHOICES and not (isinstance(value, str) and value in _CHOICES[name]):
        raise OptionError(f"{name}={value!r} is unknown.{suggestion(value, _CHOICES[name])}")
    if name in _LEAST_INTEGER:
        return whole_number(name, value, _LEAST_INTEGER[name])
    if name in _POSITIVE:
        number = positive_number(name, value, finite=name != "time_limit")
        if name in ("tol", "gap") and number >= 1:
            raise refuse("below 1, since it is relative")
        return number
    if name in _FLAGS:
        if not isinstance(value, Integral | np.bool_):
            raise refuse("True or False")
        return bool(value)
    if name == "solver":
        if not isinstance(value, str):
            raise refuse("a solver's name or None")
        return value.upper()
    if name == "solver_opts" and not (
        isinstance(value, Mapping) and all(isinstance(key, str) for key in value)
    ):
        raise refuse("a dict of the solver's own options")
    if name == "callback" and not callable(value):
        raise refuse("a function of one iterate")
    if name == "executor" and (isinstance(value, type) or not hasattr(value, "submit")):
        raise refuse("a concurrent.futures.Executor or a Dask Client")
    return value
