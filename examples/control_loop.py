"""Swing a pendulum up and hold it there, planning 40 steps ahead at every step.

The motor is weaker than gravity, and a gust hits it later on.
"""

import cvxpy as cp
import numpy as np
from matplotlib.figure import Figure

import lcpg_model as lm

STEP, HORIZON, MOST_TORQUE = 0.05, 40, 7.5


def build() -> cp.Problem:
    """The angle is 0 at the top."""
    now = cp.Parameter(2, name="now", value=np.array([3.0, 0.0]))
    angle = cp.Variable(HORIZON + 1, value=np.full(HORIZON + 1, 3.0))
    speed = cp.Variable(HORIZON + 1)
    torque = cp.Variable(HORIZON, bounds=[-MOST_TORQUE, MOST_TORQUE], name="torque")
    motion = [
        cp.hstack([angle[0], speed[0]]) == now,
        cp.diff(angle) == STEP * speed[:-1],
        cp.diff(speed) == STEP * (9.81 * cp.nlp.sin(angle[:-1]) + torque),
    ]
    cost = cp.sum_squares(angle) + cp.sum_squares(speed) / 10 + cp.sum_squares(torque) / 100
    return cp.Problem(cp.Minimize(cost), motion)


def steer(problem: cp.Problem, steps: int = 140) -> np.ndarray:
    """For each step: the angle, the torque, and the seconds that the solve took."""
    now, log = problem.param_dict["now"], []
    for step in range(steps):
        result = lm.solve(problem)  # starts from the last plan, and compiles nothing
        (angle, speed), torque = now.value, problem.var_dict["torque"].value[0]
        log.append((angle, torque, result.compile_time + result.solve_time))
        gust = 1.2 * (step == 2 * steps // 3)
        now.value = now.value + STEP * np.array([speed, 9.81 * np.sin(angle) + torque]) + [0, gust]
    return np.array(log)


def draw(log: np.ndarray) -> Figure:
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    for axes, values, label in zip(figure.subplots(2, sharex=True), log.T, ("angle", "torque")):
        axes.plot(STEP * np.arange(len(log)), values)
        axes.set_ylabel(label)
        axes.grid(alpha=0.3)
    figure.supxlabel("seconds", size=10)
    return figure


if __name__ == "__main__":
    problem = build()
    log = steer(problem)
    print(f"The median re-solve took {1e3 * np.median(log[:, 2]):.1f} ms.")
    draw(log).savefig("control_loop.png", dpi=80)
