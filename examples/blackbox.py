"""Find the mildest distancing that keeps an epidemic under a cap, with a simulator in the loop."""

import cvxpy as cp
import numpy as np
from matplotlib.figure import Figure

import lcpg_model as lm

CAP = 0.05  # of the population, infected at once
CONTACT, RECOVERY = 0.25, 0.1  # daily rates


def simulate(distancing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The share infected at each week's end in an SIR model, and its Jacobian."""
    weeks = distancing.size
    susceptible, infected = 0.995, 0.005
    d_susceptible, d_infected = np.zeros(weeks), np.zeros(weeks)
    values, jacobian = np.empty(weeks), np.empty((weeks, weeks))
    for week in np.repeat(np.arange(weeks), 7):
        rate = CONTACT * (1 - distancing[week])
        cases = rate * susceptible * infected
        d_cases = rate * (d_susceptible * infected + susceptible * d_infected)
        d_cases[week] -= CONTACT * susceptible * infected
        susceptible, d_susceptible = susceptible - cases, d_susceptible - d_cases
        infected = (1 - RECOVERY) * infected + cases
        d_infected = (1 - RECOVERY) * d_infected + d_cases
        values[week], jacobian[week] = infected, d_infected
    return values, jacobian


def build(weeks: int = 26) -> cp.Problem:
    distancing = cp.Variable(weeks, bounds=[0, 1], name="distancing")
    distancing.value = np.full(weeks, 0.7)
    infected = lm.blackbox(simulate, distancing, size=weeks)
    return cp.Problem(cp.Minimize(cp.sum_squares(distancing)), [infected <= CAP])


def draw(problem: cp.Problem) -> Figure:
    distancing = problem.var_dict["distancing"].value
    weeks = np.arange(1, distancing.size + 1)
    figure = Figure(figsize=(7, 4), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True)
    top.plot(weeks, simulate(0 * distancing)[0], "--", color="grey", label="no distancing")
    top.plot(weeks, simulate(distancing)[0], label="planned")
    top.axhline(CAP, color="C3", linestyle=":", label="cap")
    top.set(ylabel="share infected")
    top.legend()
    bottom.bar(weeks, distancing, color="lightsteelblue")
    bottom.set(xlabel="week", ylabel="distancing")
    return figure


if __name__ == "__main__":
    problem = build()
    print(lm.solve(problem))
    draw(problem).savefig("blackbox.png", dpi=80)
