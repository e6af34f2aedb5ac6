"""Write the report's files, and its copy in the manual."""

import dataclasses
from collections import Counter
from pathlib import Path

from lcpg_model.errors import OptionError
from lcpg_model.report.row import Row
from lcpg_model.report.table import Column, Table
from reproductions import provenance
from reproductions.document import Block, Heading, Image, html, markdown
from reproductions.grid import Results
from reproductions.section import Section

TITLE = "The LCPG paper's experiments, rebuilt"
BEGIN, END = "<!-- results: begin -->", "<!-- results: end -->"


def claims_table(sections: list[Section]) -> Table:
    columns = [Column(title) for title in ("source", "claim", "verdict", "evidence")]
    claims = [claim for section in sections for claim in section.claims]
    return Table(columns, [[c.source, c.statement, c.verdict, c.evidence] for c in claims])


def origins_table(results: Results) -> Table:
    """What made the cells, which need not be today's code."""
    counts: Counter[tuple[str, ...]] = Counter()
    for measurement in results.values():
        if made := measurement.conditions:
            versions = ", ".join(f"{name} {v}" for name, v in made["package versions"].items())
            limits = "{time_limit:g} s, {memory_limit:g} GB".format(**made["settings"])
            counts[made["code"], limits, measurement.hardware, versions] += 1
    columns = [Column("cells", "d"), *map(Column, ("code", "limits", "hardware", "versions"))]
    return Table(columns, [[count, *origin] for origin, count in counts.items()])


def compose(sections: list[Section], results: Results, command: str) -> list[Block]:
    return [
        "The numbers in the paper's own tables are not available to this project, so none is "
        "quoted. Every figure below was measured, and every verdict computed from those. The "
        "claims are judged on the paper's settings, not on this package's defaults.",
        f"Written by {command}. Example 1 has no cells, and is run by the code that writes the "
        f"report, {provenance.fingerprint()}. A baseline's code is that of the harness alone.",
        origins_table(results),
        Heading("The paper's claims"),
        claims_table(sections),
        *(block for section in sections for block in section.blocks),
    ]


def digest(sections: list[Section], results: Results) -> list[Block]:
    """For the manual: the claims, the two tables of times, and the plots."""
    made = [m for m in results.values() if m.conditions]
    packages = {f"{n} {v}": 0 for m in made for n, v in m.conditions["package versions"].items()}
    machines = "; ".join(sorted({m.hardware for m in made}))
    return [
        f"Hardware: {machines}. Versions: {', '.join(packages)}.",
        claims_table(sections),
        *(block for section in sections for block in section.digest),
        *(block for section in sections for block in section.blocks if isinstance(block, Image)),
    ]


def write(blocks: list[Block], sections: list[Section], results: Results, out: Path) -> None:
    _write_images(blocks, out)
    files = {
        "index.html": html(TITLE, blocks),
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
