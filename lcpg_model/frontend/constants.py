"""The paper's global constants, for `step="fixed"`: an upper bound on each row's curvature."""

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from lcpg_model.autodiff.tape import Sweep, Tape
from lcpg_model.errors import OptionError
from lcpg_model.frontend.naming import describe
from lcpg_model.graph.affine import ENTRY_MASK, NODE_SHIFT, Affine, add
from lcpg_model.graph.graph import NONLINEAR, Graph, Mode, Node
from lcpg_model.graph.op import OpName
from lcpg_model.linalg.arrays import Array, dense, largest
from lcpg_model.linalg.krylov import LinearMap, arnoldi
from lcpg_model.model.instance import Instance
from lcpg_model.ops import elementwise

# Hessian products are differences of gradients this far out, where linear terms cost no digits.
FAR_POINT = 2.0**200
# Lanczos's steps double between these numbers, until the eigenvalue rises by less than this share.
FEWEST_LANCZOS_STEPS, MOST_LANCZOS_STEPS, EIGENVALUE_ACCURACY = 16, 1024, 1e-6
# This share of a product, or of the largest eigenvalue, is rounding.
SPECTRUM_ROUNDING = 1e-12


def fixed_constants(nlp: Instance) -> Array:
    """The objective's constant, then each row's."""
    model = nlp.model
    if (nlp.rows.is_two_sided & ~nlp.rows.is_affine).any():
        raise OptionError(
            "step='fixed' is the paper's method, which has no nonlinear equality and no abs of a "
            "nonlinear term in the objective. Use step='adaptive'."
        )
    constants, graph = np.zeros(1 + nlp.rows.count), model.graph.branch()
    with np.errstate(all="ignore"):
        for row in range(model.outputs.size):
            constants[row] = upper_curvature(graph, model.outputs.take(np.array([row])))
    return constants


def upper_curvature(graph: Graph, row: Affine) -> float:
    """The greatest eigenvalue of a quadratic whose Hessian bounds the row's linearised part."""
    given, majorant = 0.0, []
    for source in row.sources:
        node = graph.nodes[source]
        own = row.columns >> NODE_SHIFT == source
        weights = np.bincount(row.columns[own] & ENTRY_MASK, row.weights[own], node.size)
        affine_args = all(graph.degree(arg) < NONLINEAR for arg in node.args)
        is_prox = node.has_prox and (affine_args or _is_exact(graph, node))
        if node.degree < NONLINEAR or is_prox:
            continue
        if node.op.lipschitz is not None and (affine_args or node.op.name is OpName.SMOOTH):
            given += _given(graph, node, weights)
        elif affine_args and node.op.quadratic:
            majorant.append(row.where(own))
        elif (node.curvature * weights <= 0).all() and node.curvature:
            continue  # a concave part lies below its linearisation
        elif affine_args and node.op.curvature_bounds is not None:
            bounds = (
                np.maximum(
                    weights * node.op.curvature_bounds[0], weights * node.op.curvature_bounds[1]
                )
                / 2
            )
            (arg,) = node.args
            squares = graph.apply(elementwise.SQUARE, [arg], arg.size, Mode.NONE)
            majorant.append((squares * bounds.repeat(arg.size // node.size)).sum_segments(arg.size))
        else:
            raise OptionError(
                f"step='fixed' needs a bound on the curvature of {describe(node.origin)}, and none "
                "can be derived. Give it with lm.smooth(term, lipschitz=...) or a blackbox's "
                "lipschitz=, keep a convex term with lm.prox, or use step='adaptive'."
            )
    return given + (_top_eigenvalue(graph, add(majorant)) if majorant else 0.0)


def _is_exact(graph: Graph, node: Node) -> bool:
    """Whether everything nonlinear below a prox node is kept with it."""
    below = [graph.nodes[source] for arg in node.args for source in arg.sources]
    return bool(node.curvature) and all(
        inner.degree < NONLINEAR or (inner.has_prox and _is_exact(graph, inner)) for inner in below
    )


def _given(graph: Graph, node: Node, weights: Array) -> float:
    assert node.op.lipschitz is not None
    constant = node.op.lipschitz * float(np.abs(weights).sum())
    if node.op.name is OpName.SMOOTH:
        return constant
    (arg,) = node.args  # a blackbox's constant is in terms of its own argument
    squares = graph.apply(elementwise.SQUARE, [arg], arg.size, Mode.NONE).sum_segments(arg.size)
    return constant * _top_eigenvalue(graph, squares) / 2


def _top_eigenvalue(graph: Graph, quadratic: Affine) -> float:
    tape = Tape(graph, quadratic)
    sweep, size = Sweep(tape, tape.outputs, np.zeros(1)), tape.batches[0].size

    def gradient(x: Array) -> Array:
        return dense(sweep(tape.run(x))[0])[0]

    at_zero = gradient(np.zeros(size))

    def product(direction: Array) -> Array:
        return (gradient(FAR_POINT * direction) - at_zero) / FAR_POINT

    return _lanczos(product, size)


def _lanczos(product: LinearMap, size: int) -> float:
    """The greatest eigenvalue of a symmetric map, or 0 if none is positive.

    ARPACK waits for the eigenvector, which never settles in a cluster such as a difference
    operator's. The value's own error falls at least as 1 / steps^2, so its rise over the last half
    of the steps covers what is left.
    """
    start = np.random.default_rng(0).standard_normal(size)
    diagonal, beside, top = [], [], -np.inf
    for steps, step in enumerate(arnoldi(product, [start], SPECTRUM_ROUNDING, memory=2), 1):
        diagonal.append(step.vector @ step.image)
        beside.append(step.next_norm)
        if not step.next_norm or (steps >= FEWEST_LANCZOS_STEPS and steps.bit_count() == 1):
            spectrum = eigvalsh_tridiagonal(diagonal, beside[:-1])
            rise, top = spectrum[-1] - top if step.next_norm else 0.0, spectrum[-1]
            if rise <= EIGENVALUE_ACCURACY * largest(spectrum) or steps >= MOST_LANCZOS_STEPS:
                break
    return float(top + max(rise, 0.0)) if top > SPECTRUM_ROUNDING * largest(spectrum) else 0.0
