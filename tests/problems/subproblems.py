"""Seeded random subproblems, and a reference solve that shares no code with the solvers."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from lcpg_model.graph.op import OpName
from lcpg_model.linalg.arrays import dense, scale_rows, stack_rows
from lcpg_model.subproblem.data import Metric, Request, Subproblem
from lcpg_model.subproblem.terms import Argument, ConvexTerm, ProxTerm

METRICS = ("scalar", "low rank", "dense", "sparse")


def cold(problem, **fields):
    return Request(np.zeros(problem.values.size), **fields)


def random_metric(rng, size, form, condition=1e3):
    scale = 10 ** rng.uniform(-1, 1)
    if form == "scalar":
        return Metric(scale)
    if form == "sparse":
        difference = sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(size, size + 1))
        return Metric(scale / condition, matrix=sp.csr_array(scale * difference @ difference.T))
    rank = size if form == "dense" else min(size, 4)
    basis = np.linalg.qr(rng.normal(size=(size, rank)))[0].T
    if form == "low rank":
        return Metric(scale, basis, scale * (10 ** rng.uniform(-2, 2, rank) - 1))
    spectrum = scale * condition ** rng.uniform(-0.5, 0.5, size)
    return Metric(scale / condition**0.5, matrix=(basis.T * spectrum) @ basis)


def banded_rows(rng, rows, size, entries):
    entries = min(entries, size)
    columns = rng.integers(0, size - entries + 1, rows)[:, None] + np.arange(entries)
    starts = entries * np.arange(rows + 1)
    return sp.csr_array((rng.normal(size=columns.size), columns.ravel(), starts), (rows, size))


def random_problem(seed, size=None, rows=None, metric=None, entries=None, **features):
    """A strictly feasible problem. Whatever is not given is drawn, features included."""
    rng = np.random.default_rng(seed)
    names = ("box", "l1", "row_l1", "curved", "local", "equalities", "penalties")
    has = dict(zip(names, rng.random(len(names)) < 0.5)) | features
    size = int(rng.integers(1, 30)) if size is None else size
    rows = int(rng.integers(0, 40)) if rows is None else rows
    metric = rng.choice(METRICS) if metric is None else metric
    if entries is None and (has["local"] or rng.random() < 0.3):
        entries = int(rng.integers(1, 6))
    jacobian = banded_rows(rng, rows, size, entries) if entries else rng.normal(size=(rows, size))

    center = rng.normal(size=size) * (rng.random(size) < 0.7)
    lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
    if has["box"]:
        widths = rng.choice([0, 0.3, 2, np.inf], (2, size), p=[0.2, 0.2, 0.2, 0.4])
        lower, upper = center - widths[0], center + widths[1]
    inside = np.clip(0.3 * rng.normal(size=size), (lower - center) / 2, (upper - center) / 2)

    two_sided = has["equalities"] & (rng.random(rows) < 0.3) & (np.arange(rows) < size // 2)
    is_soft = has["penalties"] & (rng.random(rows) < 0.5)
    most = np.where(is_soft, 10 ** rng.uniform(-1, 2, rows), np.inf)
    row_l1 = None
    if has["row_l1"]:
        chosen = ~two_sided & (rng.random(rows) < 0.5)
        row_l1 = abs(scale_rows(sp.csr_array(jacobian), 0.5 * chosen))
        row_l1.data = rng.permutation(row_l1.data) * (row_l1.data > 0)
        row_l1.eliminate_zeros()
    problem = Subproblem(
        center=center,
        gradient=3 * rng.normal(size=size),
        metric=random_metric(rng, size, metric),
        lower=lower,
        upper=upper,
        values=np.zeros(rows),
        jacobian=jacobian,
        curvature=has["curved"] * ~two_sided * rng.choice([0, 0.1, 1, 10], rows),
        multiplier_lower=np.where(two_sided, -most, 0.0),
        multiplier_upper=most,
        l1=rng.choice([0, 1, 3.0], size) if has["l1"] else None,
        row_l1=row_l1,
        local=bool(has["local"] and entries),
    )
    slack = ~two_sided * rng.uniform(0.05, 1, rows) - is_soft * rng.normal(size=rows)
    return replace(problem, values=-problem.rows(inside) - slack)


def with_groups(problem, seed):
    """Adds 2-norms of disjoint groups to the objective and some rows."""
    rng = np.random.default_rng(seed)
    size, rows = problem.center.size, problem.values.size
    groups = rng.permutation(size)[: size // 4 * 3].reshape(-1, 3)
    center = problem.center
    norms = np.linalg.norm(center[groups], axis=1)
    weights = rng.choice([0, 0.5, 4], (1 + rows, len(groups)))
    weights[1:] *= 0.2 * (problem.multiplier_lower == 0)[:, None]
    entries = Argument(center[groups.ravel()], np.eye(size)[groups.ravel()])
    lengths = ConvexTerm(
        [entries], norms, lambda z: np.linalg.norm(z[0].reshape(-1, 3), axis=1), OpName.NORM
    )
    term = ProxTerm(sp.csr_array(weights), lengths, groups)
    values = problem.values - weights[1:].sum(axis=1)
    return replace(problem, prox_terms=(term,), values=values)


def with_rows(problem, jacobian, values, equalities=False):
    """Appends hard affine rows."""
    count = len(values)
    row_l1 = problem.row_l1
    return replace(
        problem,
        values=np.concatenate([problem.values, values]),
        jacobian=stack_rows(problem.jacobian, jacobian),
        curvature=np.concatenate([problem.curvature, np.zeros(count)]),
        multiplier_lower=np.append(
            problem.multiplier_lower, [-np.inf if equalities else 0] * count
        ),
        multiplier_upper=np.append(problem.multiplier_upper, [np.inf] * count),
        row_l1=None if row_l1 is None else stack_rows(row_l1, np.zeros(jacobian.shape)),
    )


def degenerate_problem(seed, **features):
    """Duplicate, dependent, opposed and zero rows, all through the center: no strict interior."""
    rng = np.random.default_rng([seed, 1])
    problem = random_problem(seed, **features)
    size, rows = problem.center.size, problem.values.size
    slack = rng.choice([0, 1.0], rows) * (problem.multiplier_lower == 0)
    problem = replace(problem, values=-np.where(problem.curvature > 0, 0.5, slack))
    if rows:
        problem = problem.restricted(np.append(np.arange(rows), rng.integers(0, rows, 3)))
    a, b, c = rng.normal(size=(3, size))
    problem = with_rows(problem, np.array([a, -2 * a, b, a + b, 0 * a]), np.zeros(5))
    if rng.random() < 0.5:
        problem = with_rows(problem, np.array([c, 3 * c, c - a, 0 * a]), np.zeros(4), True)
    return replace(problem, gradient=0 * a) if rng.random() < 0.1 else problem


def infeasible_problem(seed, **features):
    """Three hard rows whose sum is a positive constant."""
    rng = np.random.default_rng([seed, 2])
    problem = random_problem(seed, **features)
    a, b = rng.normal(size=(2, problem.center.size))
    values = np.array([1.0, -2.0, 1 + 10 ** rng.uniform(-3, 1)])
    return with_rows(problem, np.array([a, b, -a - b]), values, rng.random() < 0.3)


def rescaled(problem, objective, rows, variables):
    """The same problem with objective and rows multiplied, and steps multiplied by `variables`."""
    return replace(
        problem,
        center=problem.center * variables,
        gradient=problem.gradient * objective / variables,
        metric=problem.metric.times(objective / variables**2),
        lower=problem.lower * variables,
        upper=problem.upper * variables,
        values=problem.values * rows,
        jacobian=scale_rows(problem.jacobian, rows / variables),
        curvature=problem.curvature * rows / variables**2,
        multiplier_lower=problem.multiplier_lower * objective / rows,
        multiplier_upper=problem.multiplier_upper * objective / rows,
        l1=None if problem.l1 is None else problem.l1 * objective / variables,
        row_l1=None if problem.row_l1 is None else scale_rows(problem.row_l1, rows / variables),
    )


def with_variable_units(problem, units):
    """The same problem with each variable multiplied by its unit. It must have no curved rows."""
    inverse = sp.diags_array(1 / units)
    matrix = problem.metric.to_dense(units.size) / np.outer(units, units)
    return replace(
        problem,
        center=problem.center * units,
        gradient=problem.gradient / units,
        metric=Metric(1e-14 * matrix.diagonal().min(), matrix=matrix),
        lower=problem.lower * units,
        upper=problem.upper * units,
        jacobian=problem.jacobian @ inverse,
        l1=None if problem.l1 is None else problem.l1 / units,
        row_l1=None if problem.row_l1 is None else problem.row_l1 @ inverse,
    )


def penalised(problem, weight):
    """Every row becomes a penalty with this weight."""
    least = np.where(problem.multiplier_lower < 0, -weight, 0.0)
    return replace(problem, multiplier_lower=least, multiplier_upper=np.full(least.size, weight))


def packing_problem(seed, circles, metric, scale):
    """A step of packing equal circles in a square, from a lattice: nearly a degenerate LP."""
    rng = np.random.default_rng(seed)
    side = int(np.ceil(np.sqrt(circles)))
    centers = (np.indices((side, side)).reshape(2, -1).T[:circles] + 0.5) / side
    centers += 0.1 / side * rng.normal(size=centers.shape) * (rng.random((circles, 1)) < 0.5)
    first, second = np.triu_indices(circles, 1)
    apart = centers[first] - centers[second]
    radius, size, pairs = 0.25 / side, 2 * circles + 1, first.size
    columns = np.c_[2 * first, 2 * first + 1, 2 * second, 2 * second + 1, np.full(pairs, size - 1)]
    entries = np.c_[-2 * apart, 2 * apart, np.full(pairs, 8 * radius)]
    gradient = np.append(np.zeros(size - 1), -1)
    return Subproblem(
        center=np.append(centers, radius),
        gradient=gradient,
        metric=random_metric(rng, size, metric).times(scale),
        lower=np.zeros(size),
        upper=np.ones(size),
        values=4 * radius**2 - (apart**2).sum(axis=1),
        jacobian=sp.csr_array((entries.ravel(), columns.ravel(), 5 * np.arange(pairs + 1))),
        curvature=np.zeros(pairs),
        multiplier_lower=np.zeros(pairs),
        multiplier_upper=np.full(pairs, np.inf),
    )


def planted_problem(seed, step_size, **features):
    """A problem and its exact step, which has this size while the multipliers are of order one."""
    rng = np.random.default_rng([seed, 3])
    problem = random_problem(seed, **features)
    size, rows = problem.center.size, problem.values.size
    center = problem.center
    at_lower, at_upper = problem.lower == center, problem.upper == center
    held = at_lower | at_upper
    two_sided = problem.multiplier_lower < 0
    active = two_sided | (rng.random(rows) < 0.5 * size / max(rows, size))
    sizes = np.minimum(problem.multiplier_upper, 2) * rng.uniform(0.1, 0.9, rows)
    multipliers = active * sizes * np.where(two_sided, rng.choice([-1, 1], rows), 1)
    weights = problem.l1_weights(multipliers)
    weights = np.zeros(size) if weights is None else weights
    held |= (center == 0) & (weights > 0)
    step = step_size * rng.normal(size=size) * ~held
    balance = (
        problem.metric @ step
        + multipliers @ problem.smooth_jacobian(step)
        + weights * np.where(center == 0, rng.uniform(-0.9, 0.9, size), np.sign(center + step))
        + (1.0 * at_upper - at_lower) * rng.uniform(0.1, 1, size)
    )
    values = -replace(problem, values=np.zeros(rows)).rows(step) - ~active * rng.uniform(
        0.1, 1, rows
    )
    return replace(problem, gradient=-balance, values=values), step


def violations(problem, step):
    rows = problem.rows(step)
    return np.where(problem.multiplier_lower < 0, np.abs(rows), np.maximum(rows, 0))


def total_objective(problem, step):
    soft = np.isfinite(problem.multiplier_upper)
    penalty = problem.multiplier_upper[soft] @ violations(problem, step)[soft]
    return problem.objective(step) + step @ (problem.metric @ step) / 2 + penalty


def hard_violation(problem, step):
    return violations(problem, step)[np.isinf(problem.multiplier_upper)].max(initial=0)


def reference_step(problem, multipliers=None):
    """Clarabel's step, or None if infeasible. Given multipliers, the Lagrangian's minimiser."""
    center, metric = problem.center, problem.metric
    step = cp.Variable(center.size)
    magnitudes = cp.abs(center + step) - np.abs(center)
    if metric.basis is None and not isinstance(metric.matrix, np.ndarray):
        hessian = metric.scale * sp.eye_array(center.size)
        hessian = hessian if metric.matrix is None else hessian + metric.matrix
    else:
        hessian = dense(metric.to_dense(center.size))
    objective = problem.gradient @ step + cp.quad_form(step, cp.psd_wrap(hessian)) / 2
    if problem.l1 is not None:
        objective += problem.l1 @ magnitudes
    affine = problem.values + problem.jacobian @ step if problem.values.size else None
    rows = affine
    if problem.is_curved:
        lengths = problem.support @ cp.square(step) if problem.local else cp.sum_squares(step)
        rows = rows + cp.multiply(problem.curvature / 2, lengths)
    if problem.row_l1 is not None and affine is not None:
        rows = rows + problem.row_l1 @ magnitudes
    for term in problem.prox_terms:
        norms = cp.hstack([cp.norm((center + step)[group]) for group in term.groups])
        changes = term.weights @ (norms - term.term.value)
        objective += changes[0]
        rows = None if affine is None else rows + changes[1:]

    constraints = [
        sign * (center + step)[finite] <= sign * bound[finite]
        for sign, bound in ((-1, problem.lower), (1, problem.upper))
        if (finite := np.isfinite(bound)).any()
    ]
    if multipliers is not None and affine is not None:
        objective += np.maximum(multipliers, 0) @ rows + np.minimum(multipliers, 0) @ affine
    elif affine is not None:
        for side, limits in (
            (rows, problem.multiplier_upper),
            (-affine, -problem.multiplier_lower),
        ):
            if (hard := np.isinf(limits)).any():
                constraints.append(side[hard] <= 0)
            if (soft := ~hard & (limits > 0)).any():
                objective += limits[soft] @ cp.pos(side[soft])
    cp.Problem(cp.Minimize(objective), constraints).solve(solver="CLARABEL")
    return step.value
