"""What each experiment contributes to the report."""

from dataclasses import dataclass, field

from lcpg_model.report.table import Table
from reproductions.document import Block


@dataclass(frozen=True)
class Claim:
    source: str
    statement: str
    holds: bool | None  # None: these runs cannot tell
    evidence: str

    @property
    def verdict(self) -> str:
        return {True: "borne out", False: "not borne out", None: "not tested"}[self.holds]


@dataclass
class Section:
    blocks: list[Block]
    claims: list[Claim]
    exports: dict[str, Table] = field(default_factory=dict)  # written as NAME.csv and NAME.tex
    digest: list[Block] = field(default_factory=list)  # what the manual shows, besides the plots
