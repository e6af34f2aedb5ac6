"""Finished cells on disk, one JSON file each. None is ever overwritten."""

import dataclasses
import hashlib
import json
import os
from pathlib import Path
from typing import Any

from lcpg_model.report.row import Point, Row
from reproductions.cells import Cell, Measurement

FORMAT = 1
SUPERSEDED = "superseded"  # the folder beside a file that holds its earlier versions


class Unusable(Exception):
    """A saved cell must be redone. The message names the file and the cause."""


def save(folder: Path, cell: Cell, measurement: Measurement) -> None:
    content = dataclasses.asdict(measurement)
    text = json.dumps({"format": FORMAT, "checksum": _checksum(content), **content})
    folder.mkdir(parents=True, exist_ok=True)
    partial = folder / f"{cell.name}.{os.getpid()}.partial"
    with partial.open("w", encoding="utf-8") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    supersede(path := folder / f"{cell.name}.json")
    partial.replace(path)


def supersede(path: Path) -> None:
    """Moves the file aside, if there is one, under a name that its content decides."""
    if path.is_file():
        (path.parent / SUPERSEDED).mkdir(exist_ok=True)
        digest = hashlib.sha256(path.read_bytes()).hexdigest()[:12]
        path.replace(path.parent / SUPERSEDED / f"{path.stem}.{digest}.json")


def read(path: Path) -> Measurement:
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        if (found := content.pop("format")) != FORMAT:
            raise Unusable(f"{path} has format {found}, not {FORMAT}")
        if content.pop("checksum") != _checksum(content):
            raise ValueError("its checksum does not match")
        trace = [Point(*point) for point in content["row"].pop("trace")]
        return Measurement(Row(**content.pop("row"), trace=trace), **content)
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise Unusable(f"{path} is damaged ({type(error).__name__}: {error})") from error


def load(folder: Path, cell: Cell) -> Measurement | None:
    """None if the cell has not been saved. A superseded one serves if its conditions are back."""
    path, faults = folder / f"{cell.name}.json", []
    for saved in [path] * path.exists() + sorted((folder / SUPERSEDED).glob(f"{cell.name}.*.json")):
        try:
            return _reusable(saved, cell)
        except Unusable as fault:
            faults.append(fault)
    if faults:
        raise faults[0]
    return None


def _reusable(path: Path, cell: Cell) -> Measurement:
    measurement, wanted = read(path), cell.conditions()
    if changed := [name for name in wanted if measurement.conditions.get(name) != wanted[name]]:
        raise Unusable(f"{path} was made with other {' and '.join(changed)}")
    if measurement.row.outcome in ("failed", "refused"):  # the cause may since have gone
        raise Unusable(f"{path} holds a run that {measurement.row.outcome}")
    return measurement


def _checksum(content: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]
