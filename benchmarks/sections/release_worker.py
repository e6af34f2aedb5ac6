"""Solves on request, under whichever `lcpg_model` comes first on the path.

Each line of input is a JSON request, and each line of output its reply. Both versions run this
file and today's models, so it may use only the public interface.
"""

import gc
import json
import math
import os
import sys
import time
import warnings
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np

import lcpg_model as lm
from benchmarks.data import hock_schittkowski
from benchmarks.models import matrices
from examples import circle_packing, obstacle_path
from reproductions import datasets, qcqp

# Repeats come one after another, so only the latest data are kept.
_qcqp_data = lru_cache(maxsize=1)(qcqp.generate)
_covtype_data = lru_cache(maxsize=1)(datasets.load_covtype)

BUILDERS: dict[str, Callable[..., cp.Problem]] = {
    "qcqp": lambda n, convex: qcqp.build(_qcqp_data(n, convex, 0))[0],
    "circles": circle_packing.build,
    "path": obstacle_path.build,
    "covtype": lambda folder, sigma: datasets.scad_logistic(*_covtype_data(folder), sigma)[0],
    "matrices": lambda name: matrices.MODELS[name]()[0],
    "hs": hock_schittkowski.problem,
}


def answer(model: str, arguments: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    problem = BUILDERS[model](**arguments)
    gc.collect()
    began = time.perf_counter()
    try:
        status = lm.solve(problem, **options).status
        seconds = time.perf_counter() - began
        objective = float(problem.objective.value)
        violation = float(np.max([np.max(row.violation()) for row in problem.constraints]))
    except Exception as error:  # one failure is a result
        status, seconds = f"raised {type(error).__name__}", time.perf_counter() - began
        objective, violation = math.nan, math.inf
    return {"status": status, "seconds": seconds, "objective": objective, "violation": violation}


def serve(root: Path) -> None:
    if root.resolve() not in Path(lm.__file__).resolve().parents:
        sys.exit(f"lcpg_model was imported from {lm.__file__}, not from {root}")
    warnings.simplefilter("ignore")  # Hock and Schittkowski's problems overflow at trial points
    with os.fdopen(os.dup(1), "w") as replies:
        os.dup2(2, 1)  # whatever a library prints must not pass for a reply
        for line in sys.stdin:
            print(json.dumps(answer(**json.loads(line))), file=replies, flush=True)


if __name__ == "__main__":
    serve(Path(sys.argv[1]))
