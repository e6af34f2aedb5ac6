"""Messages show an expression as its user wrote it."""

import cvxpy as cp
import pytest

from lcpg_model.frontend.naming import describe


@pytest.mark.parametrize(
    "text",
    [
        "X - goal[None, :]",
        "X[:, 1:] + X[:, 0][:, None]",
        "X[::2, 1]",
        "X[::-1, :2]",
        "X[5:1:-2, 2]",
    ],
)
def test_indices_and_broadcasts_read_as_written(text):
    leaves = {"X": cp.Variable((7, 3), name="X"), "goal": cp.Parameter(3, name="goal")}
    assert describe(eval(text, leaves)) == text
