"""A first model: an indefinite quadratic and an l1 term, under a nonconvex constraint."""

import cvxpy as cp
import numpy as np

import lcpg_model as lm


def build(n: int = 50, seed: int = 0) -> cp.Problem:
    rng = np.random.default_rng(seed)
    G, b = rng.normal(size=(n, n)), 3 * rng.normal(size=n)
    Q = (G + G.T) / np.sqrt(n)  # eigenvalues of both signs
    F = rng.normal(size=(n, n)) / np.sqrt(n)
    x = cp.Variable(n, name="x")
    objective = 0.5 * cp.quad_form(x, Q) + b @ x + cp.norm1(x)
    constraints = [cp.sum_squares(F @ x) - 0.2 * cp.sum_squares(x) <= 1, cp.norm(x) <= 4]
    return cp.Problem(cp.Minimize(objective), constraints)


if __name__ == "__main__":
    problem = build()
    print(lm.reformulate(problem).explain(), end="\n\n")
    print(lm.solve(problem), end="\n\n")
    x = problem.var_dict["x"].value
    print(f"{np.count_nonzero(abs(x) > 1e-8)} of {x.size} entries of x are nonzero.")
    print("Multipliers:", *(f"{row.dual_value:.4f}" for row in problem.constraints))
