"""What a reproduction runs, and under which limits."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lcpg_model.errors import OptionError

PARTS = ("tables", "example1", "figure3")

FULL: dict[str, Any] = {"entry_budget": math.inf, "time_limit": 1800.0, "memory_limit": 16.0}
# No cell starts in the last of these minutes, which leaves three of twenty for installation and
# the report.
DEFAULT_GRID_MINUTES = 18.0


@dataclass(frozen=True)
class Settings:
    """The defaults end within 20 minutes, installation included. FULL is the paper's grid."""

    sizes: tuple[int, ...] = (500, 1000, 2000, 3000, 4000)
    seeds: tuple[int, ...] = (0, 1, 2, 3, 4)  # the paper averages five instances
    time_limit: float = 60.0  # seconds for a cell
    entry_budget: float = 50.0  # seconds for a method's instances of one size: five of ten each
    total_limit: float | None = None  # minutes; a cell that might overrun is not started
    memory_limit: float = 4.0  # GB for a cell
    solver: str | None = None  # None: MOSEK if it is licensed, else Clarabel
    iterations: int = 200  # of LCPG at the paper's settings, whose tail is sublinear
    passes: int = 35  # over the data, in Figure 3: about two rounds of LCSVRG
    data: Path | None = None
    offline: bool = False
    only: tuple[str, ...] = PARTS
    out: Path = Path("build/report")

    def __post_init__(self) -> None:
        limits = ("time_limit", "entry_budget", "total_limit", "memory_limit")
        for name in (*limits, "iterations", "passes"):
            if getattr(self, name) is not None and not getattr(self, name) > 0:
                raise OptionError(f"{flag(name)} must be positive, not {getattr(self, name)}.")
        for name, least in (("sizes", 1), ("seeds", 0)):
            values = getattr(self, name)
            if not values or min(values) < least:
                raise OptionError(f"{flag(name)} takes whole numbers from {least}, not {values}.")
            object.__setattr__(self, name, tuple(sorted(set(values))))
        if not self.only or not set(self.only) <= set(PARTS):
            raise OptionError(f"--only takes any of {PARTS}, not {self.only}.")
        if self.data is not None and not Path(self.data).is_dir():
            raise OptionError(f"--data must be a folder, and {str(self.data)!r} is not one.")
        if self.time_limit > self.total_seconds:
            raise OptionError("--time-limit (seconds) must be less than --total-limit (minutes).")

    @property
    def total_seconds(self) -> float:
        """Only the default grid has a total limit unless one is given."""
        if self.total_limit is not None:
            return 60 * self.total_limit
        grid = ("sizes", "seeds", "time_limit", "entry_budget")
        default = all(getattr(self, name) == getattr(Settings, name) for name in grid)
        return 60 * DEFAULT_GRID_MINUTES if default else math.inf

    def command(self) -> str:
        """A command that repeats this run, without the paths of the machine that made it."""
        words, default = ["python -m reproductions"], Settings()
        for name, value in vars(self).items():
            # On the command line, --seeds lifts the budget unless one is given too.
            is_needed = name == "entry_budget" and self.seeds != default.seeds
            if name == "out" or (value == getattr(default, name) and not is_needed):
                continue
            values = () if value is True else value if isinstance(value, tuple) else (value,)
            shown = (f"{v:g}" if isinstance(v, float) else str(v) for v in values)
            words += [flag(name), *(["DIR"] if name == "data" else shown)]
        return " ".join(words)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")
