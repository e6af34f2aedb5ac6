"""What a section reports, and how that is judged and shown."""

import operator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from lcpg_model.report.table import Column, Table

# A measurement, or in words why there is none: "> 6.9" for a run stopped at a cap, or a failure.
Reading = float | str

OURS = "LCPG"
TIE = 1e-4  # relative; a peer must be ahead by more than this to win
_RELATIONS = {"<=": operator.le, ">=": operator.ge}


@dataclass(frozen=True)
class Figure:
    """One of our readings. `relation` says which way is better, and how it must meet `target`."""

    name: str
    value: Reading
    unit: str = ""
    relation: str = "<="
    target: float | None = None
    peers: dict[str, Reading] = field(default_factory=dict)
    on_page: bool = True  # whether docs/benchmarks.md shows it

    @property
    def verdict(self) -> str:
        if self.target is None:
            return ""
        met = not isinstance(self.value, str) and _RELATIONS[self.relation](self.value, self.target)
        return "met" if met else "MISSED"

    @property
    def winners(self) -> list[str]:
        """The peers that did better. Any reading beats none."""
        sign = 1 if self.relation == "<=" else -1
        return [
            name
            for name, theirs in self.peers.items()
            if not isinstance(theirs, str)
            and (
                isinstance(self.value, str)
                or not sign * (self.value - theirs) <= TIE * abs(theirs)  # true for our NaN
            )
        ]

    def show(self, reading: Reading) -> str:
        if isinstance(reading, str) and not reading.startswith(">"):
            return reading
        # Objectives, which have no unit, differ in their later digits; timings are not that exact.
        digits = 6 if not self.unit and not isinstance(reading, str) and abs(reading) > 0.01 else 3
        return f"{_text(reading, digits)} {self.unit}".strip()

    def cells(self) -> dict[str, str]:
        bound = "at most" if self.relation == "<=" else "at least"
        return {
            "figure": self.name,
            "LCPG": self.show(self.value),
            "target": "" if self.target is None else f"{bound} {self.show(self.target)}",
            "verdict": self.verdict,
            "peers": "; ".join(f"{name} {self.show(value)}" for name, value in self.peers.items()),
        }


Detail = partial(Figure, on_page=False)  # printed and saved, but left off the page


@dataclass(frozen=True)
class Findings:
    """`table` is shown under the figures. `runs` holds the raw readings and is only saved."""

    figures: list[Figure]
    table: list[dict[str, Any]] = field(default_factory=list)
    runs: list[dict[str, Any]] = field(default_factory=list)

    def tables(self) -> list[Table]:
        tables = [[figure.cells() for figure in self.figures], self.table]
        return [as_table(rows) for rows in tables if rows]


def trial(problem: str, method: str, seconds: float, solved: bool) -> dict[str, Any]:
    """A run that counts in a performance profile."""
    return {"problem": problem, "method": method, "seconds": seconds, "solved": solved}


def ratio(top: Reading, bottom: Reading) -> Reading:
    """`top / bottom`, or the reason why one of them is missing."""
    if isinstance(top, str) or isinstance(bottom, str):
        return "not measured"
    return top / bottom


def _text(value: Any, digits: int = 3) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 10**digits <= abs(value) < 1e9 else f"{value:.{digits}g}"
    return "" if value is None else str(value)


def as_table(rows: list[dict[str, Any]]) -> Table:
    """Empty columns are left out."""
    every = dict.fromkeys(name for row in rows for name in row)
    names = [name for name in every if any(_text(row.get(name)) for row in rows)]
    cells = [[_text(row.get(name)) for name in names] for row in rows]
    return Table([Column(name) for name in names], cells)
