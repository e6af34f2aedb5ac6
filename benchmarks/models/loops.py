"""Model predictive controllers, each with the plant that it steers."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

HORIZON = 40


@dataclass(frozen=True)
class Loop:
    problem: cp.Problem
    state: cp.Parameter
    control: cp.Variable
    plant: Callable[[np.ndarray, float], np.ndarray]  # the next state
    rates: Callable[..., list[Any]]  # of the model's states, from a library, a state and a control
    step: float


def _loop(
    rates: Callable[..., list[Any]],
    step: float,
    start: list[float],
    limits: tuple[float, float],
    cost: Callable[[cp.Variable, cp.Variable], cp.Expression],
    rules: Callable[[cp.Variable], list[cp.Constraint]],
) -> Loop:
    """Euler's steps. The plant is a little stronger than the model, as none is known exactly."""
    state = cp.Parameter(2, value=np.array(start))
    x = cp.Variable((2, HORIZON + 1), value=np.tile(state.value[:, None], HORIZON + 1))
    u = cp.Variable(HORIZON, bounds=list(limits), value=np.full(HORIZON, np.mean(limits)))
    moves = rates(cp, x[0, :-1], x[1, :-1], u)
    rows = [x[:, 0] == state, *(x[i, 1:] == x[i, :-1] + step * moves[i] for i in range(2))]

    def plant(now: np.ndarray, control: float) -> np.ndarray:
        return now + 1.02 * step * np.array(rates(np, *now, control))

    problem = cp.Problem(cp.Minimize(cost(x, u)), rows + rules(x))
    return Loop(problem, state, u, plant, rates, step)


def pendulum() -> Loop:
    """Swings up from near the bottom, with a motor too weak to lift it straight."""

    def rates(f: Any, angle: Any, speed: Any, torque: Any) -> list[Any]:
        return [speed, 9.81 * (cp.nlp if f is cp else f).sin(angle) - 0.1 * speed + torque]

    def cost(x: cp.Variable, u: cp.Variable) -> cp.Expression:
        return cp.sum_squares(x[0]) + 0.1 * cp.sum_squares(x[1]) + 0.01 * cp.sum_squares(u)

    return _loop(rates, 0.05, [3.0, 0.0], (-7.5, 7.5), cost, lambda x: [])


def reactor() -> Loop:
    """A stirred tank, in dimensionless terms, cooled onto its unstable steady state."""

    def rates(f: Any, conversion: Any, heat: Any, cooling: Any) -> list[Any]:
        times = cp.multiply if f is cp else operator.mul
        reaction = 0.072 * times(1 - conversion, f.exp(heat / (1 + heat / 20)))
        return [reaction - conversion, 8 * reaction - heat - 0.3 * (heat - cooling)]

    def cost(x: cp.Variable, u: cp.Variable) -> cp.Expression:
        return (
            10 * cp.sum_squares(x[0] - 0.447) + cp.sum_squares(x[1] - 2.75) + cp.sum_squares(u) / 20
        )

    return _loop(rates, 0.1, [0.144, 0.886], (-2, 2), cost, lambda x: [x[1, 1:] <= 3.2])


LOOPS = {"pendulum": pendulum, "reactor": reactor}
