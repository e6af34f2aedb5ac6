"""Losses written in PyTorch or JAX, judged by the same losses written with atoms."""

import importlib

import cvxpy as cp
import numpy as np
import pytest

import lcpg_model as lm
from tests.checks import minimise

RNG = np.random.default_rng(0)
FEATURES = RNG.standard_normal((2000, 5))
TARGETS = FEATURES @ np.arange(5.0) + RNG.standard_normal(2000)


@pytest.fixture(params=["torch", "jax"])
def framework(request):
    pytest.importorskip(request.param)
    return importlib.import_module(f"lcpg_model.{request.param}")


def squared_error(weights, rows, targets):
    return ((rows @ weights - targets) ** 2).mean()


@pytest.mark.parametrize("algorithm", ["lcpg", "lcspg", "lcsvrg"])
def test_a_fit_under_a_constraint_matches_the_one_with_atoms(framework, algorithm):
    w, norms = cp.Variable(5), []
    limit = cp.sum_squares(w) <= 4
    value = minimise(cp.sum_squares(FEATURES @ w - TARGETS) / 2000, limit).solve(solver="CLARABEL")
    w.value = np.zeros(5)
    problem = minimise(framework.finite_sum(squared_error, w, FEATURES, TARGETS), limit)
    result = lm.solve(
        problem, algorithm=algorithm, callback=lambda _: norms.append(w.value @ w.value)
    )
    assert result.value == pytest.approx(value, rel=1e-4)
    assert len(norms) > 2 and max(norms) <= 4


def test_single_precision_data_and_whole_labels_are_accepted(framework):
    w, labels = cp.Variable(5, value=np.ones(5)), np.arange(2000) % 5

    def chosen(weights, rows, labels):
        return ((weights[labels] - rows[:, 0]) ** 2).mean()

    problem = minimise(framework.finite_sum(chosen, w, FEATURES.astype(np.float32), labels))
    lm.check_gradients(problem)
    assert lm.solve(problem).status == cp.OPTIMAL
    assert w.value == pytest.approx(FEATURES[:, 0].reshape(-1, 5).mean(axis=0), abs=1e-4)


def test_a_loss_for_each_row_is_refused_with_what_to_write(framework):
    loss = framework.finite_sum(lambda w, rows: rows @ w, cp.Variable(5), FEATURES)
    with pytest.raises(lm.ModelError, match="must return one number, the mean loss"):
        lm.solve(minimise(loss))
