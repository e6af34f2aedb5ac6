"""Today's package and an earlier commit's, each in a process that solves on request."""

import contextlib
import io
import json
import os
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from benchmarks.harness.needs import Skipped

ROOT = Path(__file__).resolve().parents[2]

Solve = Callable[[dict[str, Any]], dict[str, Any]]  # release_worker's request and reply


@contextlib.contextmanager
def versions(commit: str) -> Iterator[tuple[Solve, Solve]]:
    """Today's and the commit's. One sleeps while the other works."""
    with tempfile.TemporaryDirectory(prefix="lcpg-release-") as folder:
        _extract(commit, Path(folder))
        with _worker(ROOT) as today, _worker(Path(folder)) as earlier:
            yield today, earlier


def _extract(commit: str, folder: Path) -> None:
    command = ["git", "archive", "--format=zip", commit, "lcpg_model"]
    try:
        archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
    except FileNotFoundError:
        raise Skipped(f"it needs git, to fetch commit {commit} from the history") from None
    except subprocess.CalledProcessError:
        raise Skipped(f"it needs a git clone whose history has commit {commit}") from None
    zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)


@contextlib.contextmanager
def _worker(root: Path) -> Iterator[Solve]:
    with subprocess.Popen(
        [sys.executable, "-P", "-m", "benchmarks.sections.release_worker", str(root)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | {"PYTHONPATH": os.pathsep.join([str(root), str(ROOT)])},
    ) as process:

        def solve(request: dict[str, Any]) -> dict[str, Any]:
            assert process.stdin and process.stdout
            print(json.dumps(request), file=process.stdin, flush=True)
            if not (reply := process.stdout.readline()):
                raise RuntimeError(f"the worker for {root} ended with code {process.wait()}")
            return json.loads(reply)

        try:
            yield solve
        finally:
            process.kill()
