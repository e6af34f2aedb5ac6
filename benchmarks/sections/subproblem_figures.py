"""The records of `subproblems.run` as a section."""

from typing import Any

import numpy as np

from benchmarks.harness.figures import Figure, Findings

LINEAR = 1.2  # the largest fitted exponent that counts as linear: caches add a little to 1


def summarise(records: list[dict[str, Any]]) -> Findings:
    steps = [record for record in records if record["table"] == "newton step"]
    sizes, times = np.array([(r["d"], r["seconds_per_step"]) for r in steps]).T
    exponent = np.polyfit(np.log(sizes), np.log(times), 1)[0]
    sound = all(record["accurate"] for record in steps)
    figures = [
        Figure(f"IPM's Newton step, d = {r['d']:,}, m = {r['m']}", 1e3 * seconds, "ms")
        for r, seconds in zip(steps, times)
    ]
    name = "fitted exponent of that time in d"
    figures.append(Figure(name, round(exponent, 2) if sound else "inaccurate", target=LINEAR))
    grid: dict[tuple[Any, ...], dict[str, Any]] = {}
    for record in records:
        if record["table"] == "solvers":
            shape = {key: record[key] for key in ("rows", "d", "m")}
            cell = 1e3 * record["seconds"] if record["accurate"] else "inaccurate"
            grid.setdefault(tuple(shape.values()), shape)[f"{record['solver']} ms"] = cell
    return Findings(figures, list(grid.values()), records)
