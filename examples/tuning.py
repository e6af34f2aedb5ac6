"""Tune the smoothing of a robust fit by gradient descent on its error at held-out points.

The fit is nonconvex, since its loss gives up on outliers. `lm.backward` differentiates through it.
"""

import cvxpy as cp
import numpy as np
from matplotlib.figure import Figure

import lcpg_model as lm

TIMES = np.linspace(0, 1, 240)
IS_HELD_OUT = np.arange(TIMES.size) % 3 == 1


def readings() -> np.ndarray:
    rng = np.random.default_rng(0)
    outliers = 3 * rng.normal(size=TIMES.size) * (rng.random(TIMES.size) < 0.1) * ~IS_HELD_OUT
    return np.sin(10 * TIMES**2) + 0.15 * rng.normal(size=TIMES.size) + outliers


def build() -> cp.Problem:
    curve = cp.Variable(TIMES.size, name="curve")
    log_weight = cp.Parameter(name="log_weight", value=12.0)
    loss = cp.sum(cp.log1p(cp.square((curve - readings())[~IS_HELD_OUT] / 0.4)))
    return cp.Problem(cp.Minimize(loss + cp.exp(log_weight) * cp.sum_squares(cp.diff(curve, 2))))


def tune(problem: cp.Problem, steps: int = 12) -> np.ndarray:
    """For each step: the logarithm of the weight, the held-out error, and its slope."""
    curve, log_weight, path = problem.var_dict["curve"], problem.param_dict["log_weight"], []
    for _ in range(steps):
        lm.solve(problem)
        misses = (curve.value - readings()) * IS_HELD_OUT
        curve.gradient = 2 * misses / (misses @ misses)  # of the error's logarithm
        lm.backward(problem)
        path.append((log_weight.value, misses @ misses / IS_HELD_OUT.sum(), log_weight.gradient))
        log_weight.value = log_weight.value - 0.5 * log_weight.gradient
    return np.array(path)


def draw(problem: cp.Problem, path: np.ndarray) -> Figure:
    figure = Figure(figsize=(7.5, 3), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(path[:, 0], path[:, 1], "o-")
    left.set(xlabel="log of the weight", ylabel="held-out error", title="Gradient steps")
    right.plot(TIMES, readings(), ".", c="lightgrey")
    right.plot(TIMES, problem.var_dict["curve"].value)
    right.set(ylim=(-2.5, 2.5), title="The tuned fit")
    return figure


if __name__ == "__main__":
    problem = build()
    path = tune(problem)
    print(f"The held-out error fell from {path[0, 1]:.4f} to {path[-1, 1]:.4f}.")
    draw(problem, path).savefig("tuning.png", dpi=80)
