"""Finished cells on disk, one JSON file each."""

import dataclasses
import hashlib
import json
import os
from pathlib import Path
from typing import Any

from lcpg_model.report.row import Point, Row
from reproductions.cells import Cell, Measurement

FORMAT = 1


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
    partial.replace(folder / f"{cell.name}.json")


def load(folder: Path, cell: Cell) -> Measurement | None:
    """None if the cell has not been saved."""
    path = folder / f"{cell.name}.json"
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        if (found := content.pop("format")) != FORMAT:
            raise Unusable(f"{path} has format {found}, not {FORMAT}")
        if content.pop("checksum") != _checksum(content):
            raise ValueError("its checksum does not match")
        trace = [Point(*point) for point in content["row"].pop("trace")]
        measurement = Measurement(Row(**content.pop("row"), trace=trace), **content)
    except FileNotFoundError:
        return None
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise Unusable(f"{path} is damaged ({type(error).__name__}: {error})") from error
    wanted = cell.conditions()
    if changed := [name for name in wanted if measurement.conditions.get(name) != wanted[name]]:
        raise Unusable(f"{path} was made with other {' and '.join(changed)}")
    if measurement.row.outcome in ("failed", "refused"):  # the cause may since have gone
        raise Unusable(f"{path} holds a run that {measurement.row.outcome}")
    return measurement


def _checksum(content: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]
