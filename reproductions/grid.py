"""Run a grid of cells: reuse what is saved, skip what is hopeless, save the rest as it ends."""

import itertools
import math
import statistics
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, as_completed
from pathlib import Path

from tqdm import tqdm

from reproductions import store
from reproductions.cells import Cell, Measurement, measure, skipped

Results = dict[Cell, Measurement]


def run_grid(
    cells: Sequence[Cell],
    folder: Path,
    deadline: float,
    executor: Executor | None = None,
    entry_budget: float = math.inf,
) -> Results:
    """Neighbours of one size and seed form a wave, which an executor may run at once.

    Waves run in turn, since a cell that hits a limit rules out later ones. So does a method that
    has too little left of `entry_budget`, the seconds for all its instances of one size.
    """
    results: Results = {}
    reused = 0
    with tqdm(total=len(cells), unit="cell") as bar:
        for (size, seed), wave in itertools.groupby(cells, lambda cell: (cell.size, cell.seed)):
            bar.set_description(f"n = {size}, seed {seed}")
            pending = []
            for cell in wave:
                saved = _saved(folder, cell)
                reused += saved is not None
                known = saved or _ruled_out(cell, results)
                if known := known or _over_budget(cell, results, entry_budget):
                    results[cell] = known
                    bar.update()
                else:
                    pending.append(cell)
            for cell, measurement in _measure(pending, deadline, executor):
                if measurement.row.outcome != "skipped":
                    store.save(folder, cell, measurement)
                results[cell] = measurement
                bar.update()
    if reused:
        print(f"Reused {reused} of {len(cells)} cells from {folder}.", file=sys.stderr)
    return {cell: results[cell] for cell in cells}


def _saved(folder: Path, cell: Cell) -> Measurement | None:
    try:
        return store.load(folder, cell)
    except store.Unusable as error:
        tqdm.write(f"{error}, so it is kept but not reused.", file=sys.stderr)
        return None


def _ruled_out(cell: Cell, results: Results) -> Measurement | None:
    for earlier, measurement in results.items():
        same = (earlier.experiment, earlier.method) == (cell.experiment, cell.method)
        if same and earlier.size <= cell.size and measurement.row.outcome in ("timeout", "memory"):
            return skipped(cell, f"{measurement.row.reason} at n = {earlier.size}")
    return None


def _over_budget(cell: Cell, results: Results, budget: float) -> Measurement | None:
    """Skip the cell if one more run of average length would take its entry past the budget."""
    entry = cell.experiment, cell.method, cell.size
    times = [
        measurement.row.time
        for earlier, measurement in results.items()
        if (earlier.experiment, earlier.method, earlier.size) == entry
        and measurement.row.time is not None
    ]
    if times and sum(times) + statistics.fmean(times) > budget:
        return skipped(cell, f"another instance would pass the budget of {budget:g} s")
    return None


def _measure(
    cells: list[Cell], deadline: float, executor: Executor | None
) -> Iterator[tuple[Cell, Measurement]]:
    if executor is None:
        yield from ((cell, measure(cell, deadline)) for cell in cells)
        return
    futures = {executor.submit(measure, cell, deadline): cell for cell in cells}
    try:
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        for future in futures:
            future.cancel()
