"""The Krylov iterations, against dense linear algebra."""

from itertools import islice

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import eigvalsh_tridiagonal, null_space

from lcpg_model.linalg.krylov import arnoldi, conjugate_gradients

SIZE = 12
RNG = np.random.default_rng(0)
ROOT, RIGHT, ROWS = RNG.normal(size=(30, SIZE)), RNG.normal(size=SIZE), RNG.normal(size=(4, SIZE))
A, TANGENTS = ROOT.T @ ROOT, null_space(ROWS)


def project(vector):
    return TANGENTS @ (vector @ TANGENTS)


def is_tiny(error):
    return error < 1e-24


def test_conjugate_gradients_end_within_the_dimension_and_keep_the_residual():
    residual = RIGHT.copy()
    steps = list(conjugate_gradients(A.dot, lambda r: r / A.diagonal(), residual, is_tiny))
    assert len(steps) <= SIZE + 1
    assert_allclose(steps[-1].x, np.linalg.solve(A, RIGHT), atol=1e-11)
    assert_allclose(residual, RIGHT - A @ steps[-1].x, atol=1e-13)


def test_a_projection_that_varies_solves_on_the_null_space():
    rng = np.random.default_rng(1)

    def precondition(residual):
        residual[:] = project(residual)
        return project(residual * rng.uniform(0.8, 1.2, SIZE))

    *_, last = islice(conjugate_gradients(A.dot, precondition, RIGHT.copy(), is_tiny), 100)
    reduced = np.linalg.solve(TANGENTS.T @ A @ TANGENTS, RIGHT @ TANGENTS)
    assert_allclose(last.x, TANGENTS @ reduced, atol=1e-11)


def test_no_work_is_done_ahead_or_twice():
    calls = []

    def counted(name, matrix):
        return lambda vector: calls.append(name) or matrix @ vector

    steps = conjugate_gradients(
        counted("A", A), counted("M", np.eye(SIZE)), RIGHT.copy(), first=RIGHT
    )
    assert len(list(islice(steps, 2))) == 2
    assert calls == ["A", "M", "A"]
    assert not list(conjugate_gradients(A.dot, np.copy, np.zeros(SIZE)))


@pytest.mark.parametrize("matrix", [A, -A, 0 * A, A - 20 * np.eye(SIZE)])
def test_steihaugs_steps_descend_to_the_radius(matrix):
    radius = 0.9 * np.linalg.norm(np.linalg.solve(A, RIGHT))
    steps = list(conjugate_gradients(matrix.dot, np.copy, RIGHT.copy(), radius=radius))
    assert np.linalg.norm(steps[-1].x) == pytest.approx(radius)
    assert (np.diff([0, *(s.x @ matrix @ s.x / 2 - RIGHT @ s.x for s in steps)]) < 0).all()


def test_without_a_radius_negative_curvature_is_shown_and_not_followed():
    (step,) = conjugate_gradients((-A).dot, np.copy, RIGHT.copy())
    assert step.curvature == pytest.approx(-step.direction @ A @ step.direction)
    assert step.length == 0 and not step.x.any()


def test_restarts_complete_the_basis_of_a_projections_range():
    starts = [np.zeros(SIZE), RIGHT, 2 * RIGHT]
    steps = arnoldi(lambda v: 3 * v, starts, 1e-7, project, lambda: RNG.normal(size=SIZE))
    basis, images, norms = map(np.array, zip(*steps))
    assert_allclose(basis.T @ basis, TANGENTS @ TANGENTS.T, atol=1e-13)
    assert_allclose(images, 3 * basis)
    assert norms[:-1].all() and norms[-1] == 0
    assert not list(arnoldi(A.dot, [RIGHT], 1e-7, np.zeros_like, lambda: RIGHT))


def test_a_memory_of_two_gives_lanczoss_tridiagonal_matrix():
    steps = list(islice(arnoldi(A.dot, [RIGHT], 1e-12, memory=2), SIZE))
    diagonal, beside = [s.vector @ s.image for s in steps], [s.next_norm for s in steps]
    assert_allclose(eigvalsh_tridiagonal(diagonal, beside[:-1]), np.linalg.eigvalsh(A))
