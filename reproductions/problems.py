"""Each cell's problem, and its method in the form that `compare` takes."""

from typing import Any

import cvxpy as cp
import numpy as np

from lcpg_model.linalg.arrays import Array, Matrix
from reproductions import datasets, qcqp

Posed = tuple[cp.Problem, dict[str, Any]]

DCCP_START = -1e-6  # DCCP raises from an all-zero start


def pose_qcqp(n: int, convex: bool, seed: int, options: dict[str, Any]) -> Posed:
    data = qcqp.generate(n, convex, seed)
    problem, x = qcqp.build(data)
    if options.get("method") != "dccp":
        return problem, options
    x.value = np.full(n, DCCP_START)
    return problem, options | {"formulation": qcqp.build_for_dccp(data, x)}


def pose_logistic(A: Matrix, y: Array, sigma: float, passes: int, options: dict[str, Any]) -> Posed:
    def passes_spent(iterate: Any) -> bool:
        return iterate.passes >= passes

    return datasets.scad_logistic(A, y, sigma)[0], options | {"callback": passes_spent}
