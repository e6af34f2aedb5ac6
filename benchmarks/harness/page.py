"""Write saved findings into docs/benchmarks.md: figures beside peers, and no targets."""

import re
from pathlib import Path
from typing import Any

from benchmarks.harness import profiles
from benchmarks.harness.figures import Figure, as_table
from benchmarks.harness.saved import Saved, load
from benchmarks.sections import SECTIONS
from lcpg_model.report.table import markdown_text

BEGIN, END = "<!-- figures: begin -->", "<!-- figures: end -->"
PROFILE = "img/performance_profile.png"
# For each family, its sections and the pattern of the names of the figures that the page shows.
FAMILIES = {
    "The paper's QCQP": {
        "qcqp": "4000.*(time to|cold)",
        "route": "time|memory",
        "scale": "00,000: ",
    },
    "Control, power flow and equalities": {
        "engineering": "",
        "equalities": "at the value",
        "fresh": "",
        "growth": "in time|case2869|intervals",
    },
    "Re-solves and derivatives": {"loops": "re-solve|backward$|error"},
    "Hock-Schittkowski": {"hs": ""},
    "QPLIB from 20 starts": {"qplib": "within|speed-up|over IPOPT"},
    "The gallery against DCCP": {"dccp": "^[^,]*: mean"},
    "Learning": {"learning": "(objective|time)$", "scad": "LCPG: time", "covtype": "time to 1e"},
    "Matrix models": {"matrices": "optimal|(norm|cone|discs|300).*(time$|mean|memory)"},
    "Convex QPs and statuses": {"maros": "optimal|time$", "nist": "certified", "planted": ""},
    "Compilation": {"small": "first solve", "size": "compile"},
}
# A family's figures are told apart by these, where their own names are not enough.
PREFIXES = {
    "route": "through CVXPY, ",
    "engineering": "engineering: ",
    "scale": "sparse, ",
    "equalities": "equalities: ",
    "fresh": "held out: ",
    "scad": "SCAD on breast cancer, ",
    "covtype": "SCAD on covtype, ",
    "maros": "Maros-Meszaros: ",
    "nist": "NIST: ",
    "planted": "planted: ",
}
MOST_NAMED = 4  # of the models on which a peer is faster


def write(page: Path, folder: Path) -> None:
    """Replace what stands between the markers. The prose around them is kept."""
    before, begin, rest = page.read_text(encoding="utf-8").partition(BEGIN)
    _, end, after = rest.partition(END)
    if not (begin and end):
        raise ValueError(f"{page} lacks the markers {BEGIN} and {END}.")
    paths = {name: folder / f"{name}.json" for name in SECTIONS}
    saved = {name: load(path) for name, path in paths.items() if path.exists()}
    if not saved:
        raise ValueError(f"{folder} holds no results; run `python -m benchmarks` first.")
    blocks, trials, losses = [], {}, []
    for title, patterns in FAMILIES.items():
        own = {name: saved[name].findings for name in patterns if name in saved}
        figures = [
            (PREFIXES.get(name, "") + figure.name, figure)
            for name, findings in own.items()
            for figure in findings.figures
            if re.search(patterns[name], figure.name) and figure.unit != "oracle calls"
        ]
        table = as_table([_cells(*named) for named in figures]) if figures else None
        blocks += [f"### {title}", table.to_markdown() if table else "Not measured."]
        trials[title] = [
            trial
            for name, findings in own.items()
            for trial in profiles.trials_of(findings, PREFIXES.get(name, ""))
        ]
        if found := _losses(figures, trials[title]):
            losses.append(f"- {markdown_text(title)}: {markdown_text('; '.join(found))}.")
    blocks += ["### Where a peer wins", "\n".join(losses) or "Nowhere, among those measured."]
    if trials := {title: rows for title, rows in trials.items() if rows}:
        (page.parent / PROFILE).parent.mkdir(exist_ok=True)
        (page.parent / PROFILE).write_bytes(profiles.draw(trials))
        blocks.insert(0, f"![A performance profile for each family]({PROFILE})")
    text = "\n\n".join([before + begin, *_conditions(saved), *blocks, end + after])
    page.write_text(text, encoding="utf-8")


def _cells(name: str, figure: Figure) -> dict[str, str]:
    return {"figure": name} | {key: figure.cells()[key] for key in ("LCPG", "peers")}


def _conditions(saved: dict[str, Saved]) -> list[str]:
    """One paragraph, or one for each group of sections that ran under other conditions."""
    groups: dict[str, list[str]] = {}
    for name, one in saved.items():
        groups.setdefault(one.conditions(), []).append(name)
    return [
        text if len(groups) == 1 else f"For {', '.join(names)}. {text}"
        for text, names in groups.items()
    ]


def _losses(figures: list[tuple[str, Figure]], trials: list[dict[str, Any]]) -> list[str]:
    """Those in quality by figure, and those in time by model."""
    found = [
        f"{name!r} is better for {' and '.join(figure.winners)}"
        for name, figure in figures
        if figure.winners and figure.unit not in profiles.TIMES
    ]
    count = len({trial["problem"] for trial in trials})
    for peer, models in profiles.faster_peers(trials).items():
        names = f" ({'; '.join(models)})" if len(models) <= MOST_NAMED else ""
        found.append(f"{peer} is faster on {len(models)} of {count}{names}")
    return found
