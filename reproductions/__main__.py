"""Rebuild the LCPG paper's tables and figures, and check its claims against the runs."""

import argparse
import math
import sys
from pathlib import Path
from typing import Any

from lcpg_model.errors import ModelError, OptionError
from reproductions.run import report_only, reproduce
from reproductions.settings import DEFAULT_GRID_MINUTES, FULL, PARTS, Settings, flag

_OPTIONS: dict[str, tuple[str, dict[str, Any]]] = {
    "sizes": ("the QCQP's dimensions", {"type": int, "nargs": "+", "metavar": "N"}),
    "seeds": ("one instance a size for each", {"type": int, "nargs": "+", "metavar": "SEED"}),
    "time_limit": ("for a cell", {"type": float, "metavar": "SECONDS"}),
    "entry_budget": (
        "for a method's instances of one size, of which the first always runs; none with --seeds",
        {"type": float, "metavar": "SECONDS"},
    ),
    "memory_limit": ("for a cell", {"type": float, "metavar": "GB"}),
    "total_limit": (
        f"for the whole run; the default grid has {DEFAULT_GRID_MINUTES:g}, others none",
        {"type": float, "metavar": "MINUTES"},
    ),
    "solver": ("behind CVXPY; by default MOSEK if licensed, else Clarabel", {"metavar": "NAME"}),
    "iterations": ("of LCPG at the paper's settings", {"type": int, "metavar": "K"}),
    "passes": ("over the data in Figure 3", {"type": int, "metavar": "P"}),
    "data": ("read the data sets here, and download nothing", {"type": Path, "metavar": "DIR"}),
    "offline": ("download nothing", {"action": "store_true"}),
    "only": ("the parts to run", {"choices": PARTS, "nargs": "+"}),
    "out": ("where the report and the saved cells go", {"type": Path, "metavar": "DIR"}),
}


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m reproductions", description=__doc__)
    parser.add_argument("--full", action="store_true", help="every instance, generous limits")
    for name, (text, how) in _OPTIONS.items():
        default = getattr(Settings, name)
        text += f" (default: {default})" if default else ""
        parser.add_argument(flag(name), help=text, default=argparse.SUPPRESS, **how)
    parser.add_argument("--docs", type=Path, metavar="PAGE", help="also update this manual page")
    parser.add_argument(
        "--report-only",
        nargs="?",
        const="",
        metavar="CODE",
        help="measure nothing: report the saved cells, those of this fingerprint first",
    )
    given = vars(parser.parse_args(arguments))
    page, preset = given.pop("docs"), FULL if given.pop("full") else {}
    code = given.pop("report_only")
    given = {name: tuple(v) if isinstance(v, list) else v for name, v in given.items()}
    if "seeds" in given:  # instances that are asked for by name all run
        given.setdefault("entry_budget", math.inf)
    try:
        settings = Settings(**preset | given)
        claims = (
            reproduce(settings, page=page) if code is None else report_only(settings, code, page)
        )
    except (ModelError, OptionError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Stopped. Finished cells are saved; run it again to continue.", file=sys.stderr)
        return 130
    for claim in claims:
        print(f"{claim.verdict:<13}  {claim.source}: {claim.statement}")
    print(f"The report is {settings.out / 'index.html'}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
