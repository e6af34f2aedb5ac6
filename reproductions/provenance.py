"""The code, packages and hardware that a result came from."""

import contextlib
import hashlib
import os
import platform
from importlib import metadata
from pathlib import Path

import psutil

import lcpg_model

PACKAGES = ("lcpg-model", "cvxpy", "clarabel", "scs", "mosek", "dccp", "numpy", "scipy")

# A change to these cannot change a result.
RENDERING = {"comparison.py", "explain.py", "page.py", "plots.py", "progress.py", "table.py"}
MODELS = ("qcqp.py", "datasets.py", "problems.py", "cells.py")
HARNESS = Path(lcpg_model.__file__).parent / "compare"


def fingerprint(package: Path = Path(lcpg_model.__file__).parent) -> str:
    """A digest of the source files that build, solve and score a cell."""
    sources = [
        path
        for path in sorted(package.rglob("*.py"))
        if not (path.parent.name == "report" and path.name in RENDERING)
    ]
    digest = hashlib.sha256()
    for path in sources + [Path(__file__).with_name(name) for name in MODELS]:
        digest.update(path.name.encode() + path.read_text(encoding="utf-8").encode())
    return digest.hexdigest()[:16]


def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for package in PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


def hardware() -> str:
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, IndexError):
        line = Path("/proc/cpuinfo").read_text().split("model name")[1].splitlines()[0]
        processor = line.partition(":")[2].strip()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    memory = psutil.virtual_memory().total / 1e9
    return f"{processor}, {cores} cores, {memory:.0f} GB, {platform.system()}"
