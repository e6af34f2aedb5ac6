"""Logistic regression that misses at most 5% of the malignant tumours it is trained on.

The data are two features of the Wisconsin diagnostic breast cancer set (Wolberg, Street and
Mangasarian), as scikit-learn ships it.
"""

import cvxpy as cp
import numpy as np
from matplotlib.figure import Figure
from sklearn.datasets import load_breast_cancer

import lcpg_model as lm

MISS_RATE = 0.05


def tumours() -> tuple[np.ndarray, np.ndarray]:
    """Standardised radius and texture with a column of ones, and whether each is malignant."""
    features, benign = load_breast_cancer(return_X_y=True)
    scaled = (features - features.mean(axis=0)) / features.std(axis=0)
    return np.c_[scaled[:, :2], np.ones(benign.size)], benign == 0


def build(seed: int = 0) -> cp.Problem:
    """The seed moves the start, not the model."""
    A, malignant = tumours()
    w = cp.Variable(3, name="w")
    w.value = np.random.default_rng([1, seed]).normal(size=3)
    loss = cp.sum(cp.logistic(-cp.multiply(np.where(malignant, 1, -1), A @ w))) / len(A)
    # The ramp pos(1 - s) - pos(-s) is 1 for every miss, however bad. A hinge, its convex
    # stand-in, would spend the whole allowance on a few outliers.
    scores = 2 * A[malignant] @ w
    allowance = MISS_RATE * malignant.sum()
    few_misses = cp.sum(cp.pos(1 - scores)) <= allowance + cp.sum(cp.pos(-scores))
    return cp.Problem(cp.Minimize(loss), [few_misses])


def draw(problem: cp.Problem) -> Figure:
    A, malignant = tumours()
    w = problem.var_dict["w"]
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.add_subplot(xlabel="radius (standardised)", ylabel="texture (standardised)")
    axes.plot(*A[~malignant, :2].T, ".", alpha=0.5, label="benign")
    axes.plot(*A[malignant, :2].T, ".", alpha=0.5, label="malignant")
    constrained = w.value
    cp.Problem(problem.objective).solve(solver="CLARABEL")
    free, w.value = w.value, constrained
    for (a, b, c), style, name in (
        (free, "--", "unconstrained"),
        (constrained, "-", "constrained"),
    ):
        label = f"{name}: misses {np.mean(A[malignant] @ [a, b, c] <= 0):.1%}"
        axes.axline((-c / a, 0), slope=-a / b, color="k", linestyle=style, label=label)
    axes.legend()
    return figure


if __name__ == "__main__":
    problem = build()
    print(lm.solve(problem))
    draw(problem).savefig("classifier.png", dpi=80)
