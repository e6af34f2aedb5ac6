"""Leaving rows out of a subproblem changes neither its answer nor, by much, its cost."""

import numpy as np
import pytest
import scipy.sparse as sp

from lcpg_model.linalg.arrays import row_norms
from lcpg_model.subproblem.data import Metric, Request, Subproblem
from lcpg_model.subproblem.interior.solver import InteriorPoint
from lcpg_model.subproblem.native.box_qp import minimise_on_box
from lcpg_model.subproblem.screening import solve_screened


class Counting(InteriorPoint):
    solves = 0

    def solve(self, problem, request):
        self.solves += 1
        return super().solve(problem, request)


def test_rows_that_uncover_each_other_take_few_rounds():
    size = 400
    links = (sp.eye_array(size - 1, size) - sp.eye_array(size - 1, size, k=1)).tocsr()
    gradient, free, none = -1e3 * (np.arange(size) == 0), np.full(size, np.inf), np.zeros(size - 1)
    problem = Subproblem(
        np.zeros(size),
        gradient,
        Metric(1.0),
        -free,
        free,
        none - 1e-3,
        links,
        none,
        none,
        none + np.inf,
    )
    solver, request = Counting(), Request(none, step_size=1e-9)
    solution = solve_screened(solver, problem, request, row_norms(links))
    assert solver.solves <= 12
    assert np.allclose(solution.step, InteriorPoint().solve(problem, request).step, atol=1e-6)


def test_a_box_problem_that_is_not_finite_fails_as_solvers_expect():
    ones = np.ones(2)
    with pytest.raises(np.linalg.LinAlgError):
        minimise_on_box(np.eye(2), np.array([np.nan, 1.0]), -ones, ones, 0 * ones)
