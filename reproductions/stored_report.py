"""The results that a report folder holds, whatever code made them."""

import dataclasses
import itertools
import re
import sys
from pathlib import Path

from lcpg_model.errors import OptionError
from reproductions import figure3, store, tables
from reproductions.cells import Cell, Measurement, skipped, slug
from reproductions.grid import Results
from reproductions.settings import Settings

_NAME = re.compile(r"(?P<words>.+)-n(?P<size>\d+)-seed(?P<seed>\d+)(\.\w+)?")


def gather(settings: Settings, code: str = "") -> tuple[Results, Settings]:
    """For each place the latest cell, a finished one if there is any; and the grid that they span.

    `code` is the start of a fingerprint, whose cells then come first, superseded or not.
    """
    found: dict[Cell, tuple[tuple[bool, bool, bool, float], Measurement]] = {}
    for path in sorted((settings.out / "cells").rglob("*.json")):
        try:
            measurement = store.read(path)
            cell = _cell(path, measurement)
        except store.Unusable as error:
            print(f"{error}, so it is left out.", file=sys.stderr)
            continue
        is_chosen = bool(code) and measurement.conditions["code"].startswith(code)
        is_current = path.parent.name != store.SUPERSEDED
        rank = is_chosen, measurement.row.outcome == "finished", is_current, path.stat().st_mtime
        if cell not in found or rank > found[cell][0]:
            found.pop(cell, None)
            found[cell] = rank, measurement
    if not found or (code and not any(rank[0] for rank, _ in found.values())):
        which = f" of the code {code}" if code else ""
        raise OptionError(f"--report-only finds no saved cells{which} in {settings.out / 'cells'}.")
    results = {cell: measurement for cell, (_, measurement) in found.items()}
    own = [cell for cell in results if cell.experiment in tables.TITLES]
    late = [cell.time_limit for cell in own if results[cell].row.outcome == "timeout"]
    settings = dataclasses.replace(
        settings,
        sizes=tuple(cell.size for cell in own) or settings.sizes,
        seeds=tuple(cell.seed for cell in results),
        time_limit=min(late)
        if late
        else max((c.time_limit for c in own), default=settings.time_limit),
        memory_limit=max(cell.memory_limit for cell in results),
        total_limit=None,
    )
    grid = itertools.chain(*(tables.cells(settings, "", seed) for seed in settings.seeds if own))
    return {cell: skipped(cell, "not run") for cell in grid} | results, settings


def _cell(path: Path, measurement: Measurement) -> Cell:
    """A file's name holds its place in the grid."""
    parts, method = _NAME.fullmatch(path.stem), measurement.row.name
    experiments = {
        slug(f"{name} {method}"): name for name in (*tables.TITLES, *figure3.EXPERIMENTS)
    }
    if parts is None or parts["words"] not in experiments:
        raise store.Unusable(f"{path} does not have a cell's name")
    inputs = dict(measurement.conditions["settings"])
    limits = inputs.pop("time_limit"), inputs.pop("memory_limit")
    place = experiments[parts["words"]], method, int(parts["size"]), int(parts["seed"])
    return Cell(*place, None, inputs, *limits)
