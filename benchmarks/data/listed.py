"""Tables of listed values, as editors and spreadsheets save them."""

import codecs
import csv
import math
import re
from collections.abc import Iterator
from pathlib import Path

_SEPARATORS = ",;\t|"
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def read_columns(path: Path, *columns: str) -> dict[str, tuple[float, ...]]:
    """The numbers in these columns, by the column `name`.

    Lines above the header, empty rows and other columns are passed over.
    """
    content = path.read_bytes()
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = content.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    lines, wanted = text.rstrip("\x1a").splitlines(keepends=True), ("name", *columns)
    for first, line in enumerate(lines):
        for separator in _SEPARATORS:
            header = [cell.lower() for cell in next(_rows([line], separator))[1]]
            if set(wanted) <= set(header):
                table: dict[str, tuple[float, ...]] = {}
                for number, cells in _rows(lines[first + 1 :], separator):
                    try:
                        _add(table, header, cells, wanted)
                    except ValueError as error:
                        raise ValueError(f"{path}, line {first + 1 + number}: {error}.") from None
                return table
    raise ValueError(f"{path} has no header with the columns {', '.join(wanted)}.")


def _rows(lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    return ((reader.line_num, [cell.strip() for cell in cells]) for cells in reader)


def _add(
    table: dict[str, tuple[float, ...]],
    header: list[str],
    cells: list[str],
    wanted: tuple[str, ...],
) -> None:
    if not any(cells) or cells[0].startswith("#"):
        return
    if any(cells[len(header) :]):
        raise ValueError(f"it has {len(cells)} cells, and the header {len(header)}")
    row = dict(zip(header, cells))
    if empty := [column for column in wanted if not row.get(column)]:
        raise ValueError(f"{empty[0]} is empty")
    values = tuple(_number(row[column]) for column in wanted[1:])
    if table.setdefault(row["name"], values) != values:
        raise ValueError(f"{row['name']} is listed above with another value")


def _number(cell: str) -> float:
    if _GROUPED.fullmatch(cell):
        raise ValueError(f"the comma in {cell!r} has two readings; write a decimal point or none")
    try:
        value = float(cell.replace("\N{MINUS SIGN}", "-").replace(",", "."))
    except ValueError:
        value = math.nan
    if math.isnan(value):
        raise ValueError(f"{cell!r} is not a number in plain digits")
    return value
