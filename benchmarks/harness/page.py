"""Write saved findings into docs/benchmarks.md: figures beside peers, and no targets."""

from pathlib import Path
from typing import Any

from benchmarks.harness import profiles
from benchmarks.harness.figures import Figure, as_table
from benchmarks.harness.saved import Saved, load
from lcpg_model.report.table import markdown_text

BEGIN, END = "<!-- figures: begin -->", "<!-- figures: end -->"
LOSSES, NOT_MEASURED = "Where a peer wins", "Not measured."
PROFILE = "img/performance_profile.png"
# For each family, its sections and what tells their figures apart.
FAMILIES = {
    "The paper's QCQP": {"qcqp": "", "route": "through CVXPY, ", "scale": "sparse, "},
    "Control, power flow and equalities": {
        "engineering": "engineering: ",
        "cold": "engineering, in a new process: ",
        "equalities": "equalities: ",
        "fresh": "ten more: ",
        "growth": "",
    },
    "Large models on grids": {"grids": ""},
    "MINLPLib": {"minlplib": ""},
    "Integers": {"integers": "MINLPLib: ", "discrete": "models: "},
    "Global optima": {"global": ""},
    "Re-solves and derivatives": {"loops": "", "resolves": "20 variables, "},
    "Layers": {"layers": ""},
    "Hock-Schittkowski": {"hs": ""},
    "QPLIB from 20 starts": {"qplib": ""},
    "The gallery against DCCP": {"dccp": ""},
    "Learning": {"learning": "", "scad": "SCAD on breast cancer, ", "covtype": "SCAD on covtype, "},
    "Matrix models": {"matrices": ""},
    "Hand-written CVXPY loops": {"hand_loops": ""},
    "Hand-written loops, held out": {"held_out": ""},
    "Growth with cones": {"cone_growth": ""},
    "Rocket landings": {"landings": ""},
    "Dynamics as code, held out": {"held_out_dynamics": ""},
    "Convex QPs and statuses": {
        "convex": "DCP: ",
        "maros": "Maros-Meszaros: ",
        "nist": "NIST: ",
        "planted": "planted: ",
    },
    "Compilation": {"small": "", "size": "", "compile": ""},
}
# Their runs repeat others, or set LCPG against itself or against peers that work on a proof.
UNPROFILED = ("cold", "resolves", "integers", "discrete", "global", "layers")
# The page shows the tables of these sections, model by model, under their figures.
TABULATED = ("hand_loops", "held_out", "cone_growth", "landings", "held_out_dynamics", "grids")
MOST_NAMED = 4  # of the models on which a peer wins in one way


def write(page: Path, folder: Path) -> None:
    """Replace what stands between the markers. The prose around them is kept.

    So are the figures of each family that has no saved results, since a full run takes hours.
    """
    before, begin, rest = page.read_text(encoding="utf-8").partition(BEGIN)
    written, end, after = rest.partition(END)
    if not (begin and end):
        raise ValueError(f"{page} lacks the markers {BEGIN} and {END}.")
    paths = {name: folder / f"{name}.json" for names in FAMILIES.values() for name in names}
    saved = {name: load(path) for name, path in paths.items() if path.exists()}
    if not saved:
        raise ValueError(f"{folder} holds no results; run `python -m benchmarks` first.")
    preamble, earlier = _by_title(written)
    kept = [
        title
        for title, names in FAMILIES.items()
        if earlier.get(title, NOT_MEASURED) != NOT_MEASURED and not saved.keys() & names
    ]
    blocks, trials, losses = [], {}, []
    for title, prefixes in FAMILIES.items():
        if title in kept:
            blocks += [f"### {title}", earlier[title]]
            lines = earlier.get(LOSSES, "").splitlines()
            losses += [line for line in lines if line.startswith(f"- {markdown_text(title)}: ")]
            continue
        own = {name: saved[name].findings for name in prefixes if name in saved}
        figures = [
            (prefixes[name] + figure.name, figure)
            for name, findings in own.items()
            for figure in findings.figures
            if figure.on_page
        ]
        table = as_table([_cells(*named) for named in figures]) if figures else None
        blocks += [f"### {title}", table.to_markdown() if table else NOT_MEASURED]
        blocks += [as_table(own[name].table).to_markdown() for name in own if name in TABULATED]
        trials[title] = [
            trial
            for name, findings in own.items()
            if name not in UNPROFILED
            for trial in profiles.trials_of(findings, prefixes[name])
        ]
        if found := _losses(figures, trials[title]):
            losses.append(f"- {markdown_text(title)}: {markdown_text('; '.join(found))}.")
    blocks += [f"### {LOSSES}", "\n".join(losses) or "Nowhere, among those measured."]
    conditions = _conditions(saved)
    if kept:  # The picture, which needs every family's runs, stays as it is.
        fresh = ", ".join(saved)
        others = (f"For {fresh}. {text}" for text in conditions if text not in preamble)
        conditions = [preamble, *others]
    elif trials := {title: rows for title, rows in trials.items() if rows}:
        (page.parent / PROFILE).parent.mkdir(exist_ok=True)
        (page.parent / PROFILE).write_bytes(profiles.draw(trials))
        blocks.insert(0, f"![A performance profile for each family]({PROFILE})")
    text = "\n\n".join([before + begin, *conditions, *blocks, end + after])
    page.write_text(text, encoding="utf-8")


def _by_title(written: str) -> tuple[str, dict[str, str]]:
    """Return what stands before the first heading, and then the text under each."""
    preamble, *parts = written.split("\n### ")
    titled = (part.partition("\n") for part in parts)
    return preamble.strip(), {title: text.strip() for title, _, text in titled}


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
    """Word a family's losses: first by figure, and then by model, with how the peer won."""
    found = [
        f"{peer} is ahead in {name!r}, {figure.show(figure.peers[peer])} to our "
        f"{figure.show(figure.value)}"
        for name, figure in figures
        for peer in figure.winners
        if figure.unit not in profiles.TIMES
    ]
    for peer, wins in profiles.peers_wins(trials).items():
        ways = {
            "is faster": wins.faster,
            "ends at a better point": wins.better,
            "succeeds where we fail": wins.unsolved,
        }
        for way, models in ways.items():
            if models:
                names = f" ({'; '.join(models)})" if len(models) <= MOST_NAMED else ""
                found.append(f"{peer} {way} on {len(models)} of {wins.tried}{names}")
    return found
