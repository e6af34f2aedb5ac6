"""What is known of one method's run."""

from dataclasses import dataclass, field
from typing import NamedTuple


class Point(NamedTuple):
    """One iterate, as its method reported it."""

    time: float
    objective: float
    passes: float | None = None
    dual_norm: float | None = None


@dataclass(frozen=True)
class Row:
    """A figure that the run did not produce is None."""

    name: str
    outcome: str  # "finished", "refused", "failed", "timeout" or "memory"
    status: str = ""  # the method's own
    reason: str = ""
    settings: str = ""
    objective: float | None = None
    violation: float | None = None
    stationarity: float | None = None
    complementarity: float | None = None
    dual_norm: float | None = None
    max_dual_norm: float | None = None  # along the path
    iterations: int | None = None
    time: float | None = None  # seconds, compilation included
    memory: float | None = None  # peak resident GB of the whole process
    trace: list[Point] = field(default_factory=list, repr=False)
