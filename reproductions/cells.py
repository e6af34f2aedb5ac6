"""A cell is one method on one instance. Measuring it needs nothing but the cell itself."""

import re
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import lcpg_model as lm
from lcpg_model.report.row import Row
from reproductions import provenance
from reproductions.problems import Posed


def slug(words: str) -> str:
    return re.sub(r"[^a-z0-9.]+", "-", words.lower().replace("'", ""))


@dataclass(frozen=True)
class Cell:
    """Hashed by its place in the grid."""

    experiment: str
    method: str
    size: int
    seed: int
    pose: Callable[[], Posed] | None = field(compare=False, repr=False)
    inputs: dict[str, Any] = field(compare=False)  # all that `pose` depends on besides the place
    time_limit: float = field(compare=False)
    memory_limit: float = field(compare=False)

    @property
    def name(self) -> str:
        return slug(f"{self.experiment} {self.method} n{self.size} seed{self.seed}")

    def conditions(self) -> dict[str, Any]:
        """A saved result is reused only if all of these are the same."""
        limits = {"time_limit": self.time_limit, "memory_limit": self.memory_limit}
        is_ours = self.inputs.get("method") == "lcpg"  # no change of ours slows a baseline
        return {
            "settings": self.inputs | limits,
            "code": provenance.fingerprint()
            if is_ours
            else provenance.fingerprint(provenance.HARNESS),
            "package versions": provenance.versions(),
        }


@dataclass(frozen=True)
class Measurement:
    row: Row
    conditions: dict[str, Any] = field(default_factory=dict)
    hardware: str = ""


def skipped(cell: Cell, reason: str) -> Measurement:
    return Measurement(Row(cell.method, "skipped", reason=reason))


def measure(cell: Cell, deadline: float) -> Measurement:
    """`deadline` is wall-clock time, since this may run on another machine."""
    if time.time() + cell.time_limit > deadline:
        return skipped(cell, "the run's total limit was spent; run it again to continue")
    conditions = cell.conditions()
    assert cell.pose is not None
    problem, options = cell.pose()
    comparison = lm.compare(
        problem,
        {cell.method: options},
        time_limit=cell.time_limit,
        memory_limit=cell.memory_limit,
        kkt=False,  # no table shows the residuals, and they would take longer than some solves
    )
    return Measurement(comparison.rows[0], conditions, provenance.hardware())
