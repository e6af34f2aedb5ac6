"""Park a car between two others in the least time."""

import cvxpy as cp
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import lcpg_model as lm

STEPS, WHEELBASE, RADIUS = 80, 2.5, 0.95
ALONG = (0.0, 1.25, 2.5)  # each car is three discs, this far ahead of its rear axle
PARKED = np.array([[rear + ahead, 0.0] for rear in (-5.2, 6.4) for ahead in ALONG])
START = (6.5, 2.6)


def build() -> cp.Problem:
    x = cp.Variable(STEPS + 1, name="x", value=np.linspace(START[0], 0, STEPS + 1))
    y = cp.Variable(STEPS + 1, name="y", value=np.linspace(START[1], 0, STEPS + 1))
    heading, speed = cp.Variable(STEPS + 1, name="heading"), cp.Variable(STEPS + 1, name="speed")
    wheel, push = cp.Variable(STEPS, bounds=[-0.6, 0.6]), cp.Variable(STEPS, bounds=[-1, 1])
    duration = cp.Variable(bounds=[1, 30], name="duration", value=10.0)
    stride = duration / STEPS * speed[:-1]
    rules = [
        cp.diff(x) == cp.multiply(stride, cp.nlp.cos(heading[:-1])),
        cp.diff(y) == cp.multiply(stride, cp.nlp.sin(heading[:-1])),
        cp.diff(heading) == cp.multiply(stride, cp.nlp.tan(wheel)) / WHEELBASE,
        cp.diff(speed) == duration / STEPS * push,
    ]
    for state, first in zip((x, y, heading, speed), (*START, 0, 0)):
        rules += [state[0] == first, state[-1] == 0]
    for ahead in ALONG:
        east, north = x + ahead * cp.nlp.cos(heading), y + ahead * cp.nlp.sin(heading)
        rules += [north >= -0.3]  # the kerb
        rules += [(east - a) ** 2 + (north - b) ** 2 >= (2 * RADIUS) ** 2 for a, b in PARKED]
    return cp.Problem(cp.Minimize(duration + cp.sum_squares(cp.diff(wheel)) / 10), rules)


def draw(problem: cp.Problem) -> Figure:
    x, y, heading, duration = (problem.var_dict[k].value for k in ("x", "y", "heading", "duration"))
    figure = Figure(figsize=(7, 2.8), layout="constrained")
    axes = figure.add_subplot(aspect="equal", title=f"Parked in {duration:.1f} s")
    for centre in PARKED:
        axes.add_patch(Circle(centre, RADIUS, color="lightgrey"))
    for k in range(0, STEPS + 1, 8):
        ends = np.outer([np.cos(heading[k]), np.sin(heading[k])], [0, WHEELBASE])
        axes.plot(x[k] + ends[0], y[k] + ends[1], lw=38, c="C0", alpha=0.12, solid_capstyle="round")
    axes.plot(x, y, c="C0")
    axes.set(xlim=(-6.5, 10.5), ylim=(-1.4, 4))
    return figure


if __name__ == "__main__":
    problem = build()
    print(lm.solve(problem))
    draw(problem).savefig("parking.png", dpi=80)
