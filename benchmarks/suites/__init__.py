"""The corpus: every suite's cases, each with a judge that does not trust the solver.

Earlier releases run these files too, so they may use only the package's public names.
"""

from collections.abc import Callable, Iterable
from importlib import import_module
from pathlib import Path
from types import ModuleType

from benchmarks.harness.attempt import Case
from benchmarks.harness.needs import Skipped
from benchmarks.models.endings import small_cusp
from benchmarks.models.engineering import steering
from benchmarks.suites import collections, repeated, statuses, valued
from benchmarks.suites.valued import Entry


def _applications() -> ModuleType:
    """On demand, since scikit-learn and Matplotlib would double a worker's time to start."""
    return import_module("benchmarks.suites.applications")


SUITES: dict[str, Callable[[Path | None], Iterable[Entry]]] = {
    "minlplib": collections.minlplib_cases,
    "engineering": lambda _: valued.engineering_cases(),
    "equalities": lambda _: valued.equality_cases(),
    "fresh": lambda _: valued.fresh_cases(),
    "endings": lambda _: statuses.ending_cases(),
    "matrices": lambda _: valued.matrix_cases(),
    "hs": lambda _: collections.hs_cases(),
    "nist": collections.nist_cases,
    "maros": collections.maros_cases,
    "qplib": collections.qplib_cases,
    "qplib20": lambda data: collections.qplib_cases(data, starts=20),
    "gallery": lambda _: _applications().gallery_cases(),
    "families": lambda _: repeated.family_cases(),
    "loops": lambda _: repeated.loop_cases(),
    "planted": lambda _: statuses.planted_cases(),
    "qcqp": lambda _: _applications().qcqp_cases(),
    "learning": lambda _: _applications().learning_cases(),
    "covtype": lambda data: _applications().covtype_cases(data),
    "resolves": lambda _: repeated.resolve_cases(),
    "detours": lambda _: repeated.detour_cases(),
}


def cases(suite: str, data: Path | None = None) -> list[Case]:
    """Nothing is built yet. Raises Skipped if the suite lacks its data or a package."""
    if not (found := [Case(suite, *entry) for entry in SUITES[suite](data)]):
        raise Skipped(f"{data} holds none of the problems that the table of {suite} lists")
    return found


def warm_up() -> None:
    """Pays the one-off costs of a first solve, by proximal and by Newton steps."""
    for build in small_cusp, lambda: steering(5):
        valued.case_of(build).solve()
