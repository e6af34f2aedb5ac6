"""Solves timed with their building, and work in a fresh process whose memory is measured."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import cvxpy as cp
import psutil

import lcpg_model as lm
from benchmarks.harness.attempt import timed
from benchmarks.harness.figures import Reading
from lcpg_model.compare.isolate import GB, WorkerExit, isolate


@dataclass(frozen=True)
class Run:
    """Our solve of one model. `seconds` includes `building` the CVXPY problem."""

    result: lm.Result
    building: float
    seconds: float


def timed_solve(build: Callable[[], cp.Problem], **options: Any) -> tuple[Run, cp.Problem]:
    built = timed(build)
    solved = timed(partial(lm.solve, built.value, **options), collect=False)
    return Run(solved.value, built.seconds, built.seconds + solved.seconds), built.value


def arrival(run: Run, good: Callable[[float], bool]) -> tuple[Reading, Reading]:
    """Seconds and passes over the data until the first feasible iterate with a good objective."""
    for record in run.result.history:
        if record.feasible and good(record.objective):
            return run.building + record.time, record.passes
    return "not reached", "not reached"


def fresh(
    work: Callable[..., Any], limit: float, prepare: Callable[[], Any] | None = None
) -> WorkerExit:
    """`work()` or `work(prepare())` in a new process, killed once `work` has had `limit` seconds.

    The Ending's peak memory covers the whole process: imports and data too.
    """
    return isolate(partial(_job, work, prepare), limit, 0.8 * psutil.virtual_memory().total / GB)


def _job(
    work: Callable[..., Any], prepare: Callable[[], Any] | None, start_clock: Callable[[], None]
) -> Any:
    arguments = [] if prepare is None else [prepare()]
    start_clock()
    return work(*arguments)


def finished(ending: WorkerExit) -> WorkerExit:
    """For runs without which a section has nothing to say."""
    if ending.outcome != "finished":
        raise RuntimeError(f"a run ended in {ending.outcome}: {ending.reason}")
    return ending


def excuse(ending: WorkerExit, limit: float) -> str:
    """The reading of a run that did not finish."""
    return f"> {limit:.3g}" if ending.outcome == "timeout" else f"failed: {ending.reason}"


def peak_memory(ending: WorkerExit) -> Reading:
    return ending.memory if ending.outcome == "finished" else f"{ending.outcome}: {ending.reason}"
