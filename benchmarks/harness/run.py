"""Solve cases of the corpus in a worker process, and print a line for each."""

import argparse
import contextlib
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, Self

from benchmarks import suites
from benchmarks.harness.attempt import Attempt, Case, in_turns
from benchmarks.harness.needs import Skipped

ROOT = Path(__file__).resolve().parents[2]
GRACE = 120.0  # seconds past a solve's own time limit before its process is killed


class Worker:
    """A process that solves under the package in `root`, after the named hook has run in it.

    A crash or a hang is that case's result, and the next case gets a new process.
    """

    def __init__(self, data: Path | None = None, root: Path = ROOT, hook: str | None = None):
        self._arguments = [str(root.resolve()), str(data.resolve()) if data else "", hook or ""]
        self._process: subprocess.Popen[str] | None = None
        self._reader = ThreadPoolExecutor(1)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stop()
        self._reader.shutdown()

    def solve(self, case: Case, **options: Any) -> Attempt:
        """`options` go over the case's own."""
        process = self._process or self._start()
        request = {"suite": case.suite, "name": case.name, "options": options}
        print(json.dumps(request), file=process.stdin, flush=True)
        patience = (case.options | options)["time_limit"] + GRACE
        assert process.stdout
        try:
            if reply := self._reader.submit(process.stdout.readline).result(patience):
                return Attempt(**json.loads(reply))
            status = f"crashed with code {process.wait()}"
        except TimeoutError:
            status = "killed"
        self._stop()
        return Attempt(status=status, seconds=patience, cpu_seconds=patience)

    def record(self, case: Case, repeats: int = 1, **options: Any) -> dict[str, Any]:
        """The fastest of the repeats, as plain data."""
        (best,) = in_turns([partial(self.solve, case, **options)], repeats)
        return record(case, best)

    def _start(self) -> subprocess.Popen[str]:
        command = [sys.executable, "-m", "benchmarks.harness.worker", *self._arguments]
        pipe = subprocess.PIPE
        self._process = subprocess.Popen(command, cwd=ROOT, stdin=pipe, stdout=pipe, text=True)
        assert self._process.stdout
        if not self._process.stdout.readline():
            raise RuntimeError(f"the worker for {self._arguments[0]} did not start")
        return self._process

    def _stop(self) -> None:
        if process := self._process:
            self._process = None
            with contextlib.suppress(BrokenPipeError), process:
                process.kill()
                process.wait()


def record(case: Case, attempt: Attempt) -> dict[str, Any]:
    return {"suite": case.suite, "name": case.name} | asdict(attempt)


def _line(row: dict[str, Any]) -> str:
    mark = "MISSED" if not row["solved"] else "far" if row["near"] is False else "solved"
    calls = "" if row["calls"] is None else f" {row['calls']} calls"
    return (
        f"{row['suite']:<12}{row['name']:<38}{mark:<7}{row['status']:<22}{row['seconds']:8.3f} s "
        f"{row['objective']:>14.7g} {row['violation']:7.0e} {row['iterations'] or 0:>5} it{calls} "
        f"{row['solver']} {row['note']}"
    ).rstrip()


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.harness.run", description=__doc__)
    add, known = parser.add_argument, list(suites.SUITES)
    add("--data", type=Path, metavar="DIR", help="with maros/, minlplib/, nist/, qplib/")
    add("--suites", nargs="+", choices=known, metavar="SUITE", help=f"from: {', '.join(known)}")
    add("--names", nargs="+", metavar="NAME", help="only these cases")
    add("--root", type=Path, default=ROOT, metavar="PATH", help="the folder that holds lcpg_model")
    add("--options", type=json.loads, default={}, metavar="JSON", help="more options of solve")
    add("--hook", metavar="NAME", help="from harness/hooks.py, or module:function")
    add("--repeats", type=int, default=1, metavar="N", help="of cases under 1 s; the least counts")
    add("--out", type=Path, metavar="FILE.jsonl", help="is written anew, a line for each case")
    given = parser.parse_args(arguments)
    if not isinstance(given.options, dict) or given.repeats < 1:
        parser.error("--options takes a JSON object, and --repeats at least 1")
    cases: list[Case] = []
    for suite in given.suites or known:
        try:
            cases += suites.cases(suite, given.data)
        except Skipped as reason:
            print(f"{suite} is skipped, since {reason}.")
        except ValueError as error:
            parser.error(str(error))
    if unknown := set(given.names or ()) - {case.name for case in cases}:
        parser.error(f"these suites have no case named {', '.join(sorted(unknown))}")
    cases = [case for case in cases if not given.names or case.name in given.names]
    if given.out:
        given.out.parent.mkdir(parents=True, exist_ok=True)
    rows = []
    with (
        Worker(given.data, given.root, given.hook) as worker,
        open(given.out or os.devnull, "w", encoding="utf-8") as out,
    ):
        for case in cases:
            rows.append(worker.record(case, given.repeats, **given.options))
            print(json.dumps(rows[-1]), file=out, flush=True)
            print(_line(rows[-1]), flush=True)
    for suite in dict.fromkeys(row["suite"] for row in rows):
        own = [row for row in rows if row["suite"] == suite]
        solved, seconds = (sum(row[key] for row in own) for key in ("solved", "seconds"))
        near = [row["near"] for row in own if row["near"] is not None]
        within = f", {sum(near)} within 1%" if near else ""
        print(f"{suite}: {solved} of {len(own)} solved{within}, in {seconds:.3g} s")
    return 0


if __name__ == "__main__":
    sys.exit(main())
