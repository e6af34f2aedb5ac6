"""Write saved findings into docs/benchmarks.md."""

from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.saved import Saved, load
from benchmarks.sections import SECTIONS
from lcpg_model.report.plots import panels, png
from lcpg_model.report.table import markdown_text

BEGIN, END = "<!-- figures: begin -->", "<!-- figures: end -->"
PROFILE = "img/performance_profile.png"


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
    blocks = [*_conditions(saved), "### Targets missed", _missed(saved)]
    blocks += ["### Where a peer wins", _peer_wins(saved)]
    for name, section in SECTIONS.items():
        blocks += [f"### {section.title}", f"`python -m benchmarks --only {name}`"]
        if name not in saved:
            blocks.append("Not measured.")
            continue
        blocks += [table.to_markdown() for table in saved[name].findings.tables()]
        if name == "hs":
            (page.parent / PROFILE).parent.mkdir(exist_ok=True)
            (page.parent / PROFILE).write_bytes(_draw_profile(saved[name].findings.runs))
            blocks.append(f"![Performance profile on the Hock-Schittkowski problems]({PROFILE})")
    page.write_text("\n\n".join([before + begin, *blocks, end + after]), encoding="utf-8")


def _conditions(saved: dict[str, Saved]) -> list[str]:
    """One paragraph, or one for each group of sections that ran under other conditions."""
    groups: dict[str, list[str]] = {}
    for name, one in saved.items():
        groups.setdefault(one.conditions(), []).append(name)
    return [
        text if len(groups) == 1 else f"For {', '.join(names)}. {text}"
        for text, names in groups.items()
    ]


def _missed(saved: dict[str, Saved]) -> str:
    return _bullets(
        [
            f"{SECTIONS[name].title}, {f.name}: {f.show(f.value)}, for {f.cells()['target']}"
            for name, one in saved.items()
            for f in one.findings.figures
            if f.verdict == "MISSED"
        ]
    )


def _peer_wins(saved: dict[str, Saved]) -> str:
    return _bullets(
        [
            f"{SECTIONS[name].title}, {f.name}: "
            + ", ".join(f"{peer} {f.show(f.peers[peer])}" for peer in f.winners)
            + f", against our {f.show(f.value)}"
            for name, one in saved.items()
            for f in one.findings.figures
            if f.winners
        ]
    )


def _bullets(lines: list[str]) -> str:
    return "\n".join(f"- {markdown_text(line)}." for line in lines) or "None among those measured."


def profile(runs: list[dict[str, Any]]) -> dict[str, np.ndarray]:
    """Each method's sorted times over the fastest solver's, infinite where it failed."""
    times = {(r["method"], r["problem"]): r["seconds"] if r["solved"] else np.inf for r in runs}
    methods, problems = (list(dict.fromkeys(names)) for names in zip(*times))
    table = np.array([[times[method, problem] for problem in problems] for method in methods])
    ratios = np.divide(table, table.min(axis=0), out=table.copy(), where=np.isfinite(table))
    return dict(zip(methods, np.sort(ratios, axis=1)))


def _draw_profile(runs: list[dict[str, Any]]) -> bytes:
    figure, (axes,) = panels(1, width=6, height=3.6)
    curves = profile(runs)
    factors = np.unique(np.concatenate([[1.0], *curves.values()]))
    factors = factors[np.isfinite(factors)]
    factors = np.r_[factors, 1.5 * factors[-1]]
    for method, ratios in curves.items():
        axes.step(factors, (ratios <= factors[:, None]).mean(axis=1), where="post", label=method)
    axes.set(xscale="log", xlim=(1, factors[-1]), ylim=(0, 1.02))
    axes.set(
        xlabel="time, as a multiple of the fastest method's", ylabel="share of problems solved"
    )
    axes.legend(loc="lower right")
    return png(figure)
