"""The model as a graph: nonlinear nodes joined by affine maps. Node 0 is the variable vector."""

from collections.abc import Hashable
from copy import copy
from dataclasses import dataclass
from enum import Enum
from operator import attrgetter
from typing import Any

import numpy as np

from lcpg_model.graph.affine import ENTRY_MASK, NODE_SHIFT, Affine, Scalar, check_size
from lcpg_model.graph.op import CONCAVE, CONVEX, NEITHER, WITH_SIZE, Op, OpName
from lcpg_model.linalg.arrays import Array

VARIABLES = 0
# A node's degree in the variables.
CONSTANT, AFFINE, NONLINEAR = 0, 1, 2


class Mode(Enum):
    """Which nodes the subproblem keeps exact where they enter convexly."""

    KINKS = "kinks"
    NONE = "none"  # under lm.smooth
    ALL = "all"  # under lm.prox


@dataclass(eq=False, slots=True)
class Node:
    op: Op
    args: list[Affine]
    size: int
    depth: int
    degree: int
    has_prox: bool = False
    sided: bool = False  # it, or a node below it, is treated by the sign it enters with
    plain: bool = False  # its argument is a selection of the variables, each times a constant
    is_scaling: bool = False  # a product with a Parameter
    nonneg: bool = False
    monotone: tuple[int, ...] = ()  # +1, -1 or 0 for each argument
    curvature: int = 0  # as a function of the variables, where the DCP rules show one
    origin: Any = None  # the user's expression, for messages


class Graph:
    def __init__(self, nonneg: Array) -> None:
        self.nonneg_variables = nonneg
        self.nodes = [Node(Op(name=OpName.VARIABLES), [], nonneg.size, 0, AFFINE)]
        self._outputs: dict[Hashable, Affine] = {}

    def apply(
        self, op: Op, args: list[Affine], size: int, mode: Mode = Mode.KINKS, origin: Any = None
    ) -> Affine:
        """The output of a node, which is shared with any equal node made before."""
        check_size(size)
        degrees, depth, sided = [], 0, op.accuracy > 0
        for arg in args:
            degree = CONSTANT
            for source in arg.sources:
                below = self.nodes[source]
                degree = below.degree if below.degree > degree else degree
                depth, sided = below.depth if below.depth > depth else depth, sided or below.sided
            degrees.append(degree)
        degree = max(degrees) if args else CONSTANT
        is_scaling = op.quadratic and len(args) == 2 and CONSTANT in degrees
        if degree != CONSTANT and not (op.linear or is_scaling):
            degree = NONLINEAR
        has_prox = (
            degree == NONLINEAR
            and op.expression is not None
            and (mode is Mode.ALL or (mode is Mode.KINKS and op.kinked))
        )
        key = (op.identity, has_prox, *[arg.fingerprint for arg in args])
        output = Affine.of_node(len(self.nodes), size)
        if (earlier := self._outputs.setdefault(key, output)) is not output:
            return earlier
        node = Node(op, args, size, depth + 1, degree, has_prox, sided or has_prox)
        node.is_scaling, node.origin = is_scaling, origin
        node.plain = has_prox and _is_plain(args[0])
        node.nonneg = op.nonneg or (op.keeps_sign and all(map(self.is_nonneg, args)))
        node.monotone = tuple([self._monotone(op, args, i, own) for i, own in enumerate(degrees)])
        node.curvature = self._curvature(node, degrees)
        self.nodes.append(node)
        return output

    def add_variables(self, count: int, nonneg: bool) -> Affine:
        first = self.nodes[VARIABLES].size
        self.nodes[VARIABLES].size += count
        self.nonneg_variables = np.append(self.nonneg_variables, np.full(count, nonneg))
        return Affine.of_node(VARIABLES, count, first)

    def branch(self) -> "Graph":
        """A copy that can grow while this one stays as it is."""
        own = copy(self)
        own.nodes, own._outputs = list(self.nodes), dict(self._outputs)
        return own

    def branch_with_own_variables(self) -> "Graph":
        """Return a branch to which variables may be added too."""
        own = self.branch()
        own.nodes[VARIABLES] = copy(self.nodes[VARIABLES])
        return own

    def degree(self, vector: Affine) -> int:
        degree = CONSTANT
        for source in vector.sources:
            if (own := self.nodes[source].degree) > degree:
                degree = own
        return degree

    def per_entry(self, vector: Affine, attribute: str) -> Array:
        """An attribute of the node behind each triplet."""
        read = attrgetter(attribute)
        values = np.array([read(self.nodes[source]) for source in vector.sources])
        return values[np.searchsorted(vector.sources, vector.columns >> NODE_SHIFT)]

    def row_maximum(self, vector: Affine, attribute: str) -> Array:
        """For each row, the greatest value of an attribute among the nodes it reads."""
        if vector.size == 1 and vector.sources:
            nodes = [self.nodes[source] for source in vector.sources]
            return np.array([max(map(attrgetter(attribute), nodes))], dtype=int)
        greatest = np.zeros(vector.size, dtype=int)
        np.maximum.at(greatest, vector.rows, self.per_entry(vector, attribute).astype(int))
        return greatest

    def is_nonneg(self, vector: Affine) -> bool:
        if type(vector) is Scalar:
            for column, weight in vector.terms.items():
                node = column >> NODE_SHIFT
                is_known = self.nodes[node].nonneg if node else self.nonneg_variables[column]
                if weight < 0 or not is_known:
                    return False
            return vector.intercept >= 0
        if (vector.weights < 0).any() or (vector.offset < 0).any():
            return False
        if not all(self.nodes[source].nonneg for source in vector.sources if source != VARIABLES):
            return False
        return bool(self.nonneg_variables[vector.columns[vector.columns <= ENTRY_MASK]].all())

    def reads_sided(self, vector: Affine) -> bool:
        return any(self.nodes[source].sided for source in vector.sources)

    def reading(self, vector: Affine, output: Affine) -> Affine:
        """A selection from one node, with `output` in place of that node."""
        return (output.take(vector.columns & ENTRY_MASK) * vector.weights).shifted(vector.offset)

    def _monotone(self, op: Op, args: list[Affine], i: int, degree: int) -> int:
        if op.linear:
            return int(op.keeps_sign)
        if op.quadratic and len(args) == 2:  # a product rises with one factor if the other is >= 0
            return int(degree == NONLINEAR and self.is_nonneg(args[1 - i]))
        direction = op.direction(i)
        if direction != WITH_SIZE:
            return direction
        if degree != NONLINEAR:
            return NEITHER
        return int(self.is_nonneg(args[i])) or -int(self.is_nonneg(-args[i]))

    def _curvature(self, node: Node, degrees: list[int]) -> int:
        passes_on = node.op.linear or node.is_scaling
        if not passes_on and not (node.op.curvature and NONLINEAR in degrees):
            return node.op.curvature
        for curvature in (CONVEX, CONCAVE) if passes_on else (node.op.curvature,):
            if all(
                self.is_convex(arg, curvature * direction)
                for arg, direction, degree in zip(node.args, node.monotone, degrees)
                if degree == NONLINEAR
            ):
                return curvature
        return 0

    def is_convex(self, vector: Affine, sign: int) -> bool:
        if type(vector) is Scalar:
            terms = [(self.nodes[at >> NODE_SHIFT], w) for at, w in vector.terms.items()]
            return all(n.degree < NONLINEAR or sign * w * n.curvature > 0 for n, w in terms)
        curvatures = sign * vector.weights * self.per_entry(vector, "curvature")
        return bool(((curvatures > 0) | (self.per_entry(vector, "degree") < NONLINEAR)).all())


def _is_plain(arg: Affine) -> bool:
    return arg.sources == [VARIABLES] and arg.is_selection and not arg.offset.any()
