"""Write the report's files, and its copy in the manual."""

import dataclasses
from pathlib import Path

from lcpg_model.errors import OptionError
from lcpg_model.report.page import Block, Heading, Image, html_page, markdown
from lcpg_model.report.row import Row
from lcpg_model.report.table import Column, Table
from reproductions import provenance
from reproductions.grid import Results
from reproductions.section import Section
from reproductions.settings import Settings

TITLE = "The LCPG paper's experiments, rebuilt"
BEGIN, END = "<!-- results: begin -->", "<!-- results: end -->"


def claims_table(sections: list[Section]) -> Table:
    columns = [Column(title) for title in ("source", "claim", "verdict", "evidence")]
    claims = [claim for section in sections for claim in section.claims]
    return Table(columns, [[c.source, c.statement, c.verdict, c.evidence] for c in claims])


def compose(sections: list[Section], results: Results, settings: Settings) -> list[Block]:
    machines = sorted({m.hardware for m in results.values() if m.hardware})
    conditions = {
        "command": settings.command(),
        "hardware": "; ".join(machines) or provenance.hardware(),
        "limits for a cell": f"{settings.time_limit:g} s (half in Figure 3), "
        f"{settings.memory_limit:g} GB",
        "versions": ", ".join(f"{name} {v}" for name, v in provenance.versions().items()),
        "code fingerprint": provenance.fingerprint(),
    }
    return [
        "The numbers in the paper's own tables are not available to this project, so none is "
        "quoted. Every figure below was measured, and every verdict computed, by this run. The "
        "claims are judged on the paper's settings, not on this package's defaults.",
        Table([Column("condition"), Column("value")], list(conditions.items())),
        Heading("The paper's claims"),
        claims_table(sections),
        *(block for section in sections for block in section.blocks),
    ]


def write(blocks: list[Block], sections: list[Section], results: Results, out: Path) -> None:
    _write_images(blocks, out)
    files = {
        "index.html": html_page(TITLE, blocks),
        "report.md": f"# {TITLE}\n\n{markdown(blocks)}",
        "cells.csv": _cells_table(results).to_csv(),
    }
    tables = {name: table for section in sections for name, table in section.exports.items()}
    for name, table in (tables | {"claims": claims_table(sections)}).items():
        files |= {f"{name}.csv": table.to_csv(), f"{name}.tex": table.to_latex()}
    for name, text in files.items():
        (out / name).write_text(text, encoding="utf-8")


def split_page(page: Path) -> tuple[str, str]:
    """The text of a manual page before and after its results."""
    text = page.read_text(encoding="utf-8") if page.is_file() else ""
    before, _, rest = text.partition(BEGIN)
    _, found, after = rest.partition(END)
    if not found:
        raise OptionError(f"--docs needs a file with the lines {BEGIN} and {END}; {page} has not.")
    return before, after


def write_page(blocks: list[Block], page: Path) -> None:
    before, after = split_page(page)
    _write_images(blocks, page.parent)
    page.write_text(f"{before}{BEGIN}\n\n{markdown(blocks, 3)}\n{END}{after}", encoding="utf-8")


def _write_images(blocks: list[Block], folder: Path) -> None:
    (folder / "img").mkdir(parents=True, exist_ok=True)
    for block in blocks:
        if isinstance(block, Image):
            (folder / "img" / block.name).write_bytes(block.png)


def _cells_table(results: Results) -> Table:
    """Every run unrounded, for analysis elsewhere."""
    unused = ("name", "trace", "stationarity", "complementarity")
    names = [field.name for field in dataclasses.fields(Row) if field.name not in unused]
    lines = [
        [cell.experiment, cell.method, cell.size, cell.seed, *(getattr(m.row, n) for n in names)]
        for cell, m in results.items()
    ]
    return Table([Column(name) for name in ("experiment", "method", "n", "seed", *names)], lines)
