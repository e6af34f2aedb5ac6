"""The model as a graph: nonlinear nodes joined by affine maps. Node 0 is the variable vector."""

from collections.abc import Hashable
from dataclasses import dataclass
from enum import Enum
from operator import attrgetter
from typing import Any

import numpy as np

from lcpg_model.graph.affine import ENTRY_MASK, NODE_SHIFT, Affine, check_size
from lcpg_model.graph.op import CONCAVE, CONVEX, NEITHER, WITH_SIZE, Op
from lcpg_model.linalg.arrays import Array
from lcpg_model.ops.linear import Loaded

VARIABLES = 0
# A node's degree in the variables.
CONSTANT, AFFINE, NONLINEAR = 0, 1, 2


class Mode(Enum):
    """Which nodes the subproblem keeps exact where they enter convexly."""

    KINKS = "kinks"
    NONE = "none"  # under lm.smooth
    ALL = "all"  # under lm.prox


@dataclass(eq=False)
class Node:
    op: Op
    args: list[Affine]
    size: int
    depth: int
    degree: int
    keepable: bool = False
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
        self.nodes = [Node(Op(name="variables"), [], nonneg.size, 0, AFFINE)]
        self.loaded: list[Loaded] = []
        self._outputs: dict[Hashable, Affine] = {}

    def apply(
        self, op: Op, args: list[Affine], size: int, mode: Mode = Mode.KINKS, origin: Any = None
    ) -> Affine:
        """The output of a node, which is shared with any equal node made before."""
        check_size(size)
        degrees = [self.degree(arg) for arg in args]
        degree = max(degrees, default=CONSTANT)
        is_scaling = op.quadratic and len(args) == 2 and CONSTANT in degrees
        if degree != CONSTANT and not (op.linear or is_scaling):
            degree = NONLINEAR
        keepable = (
            degree == NONLINEAR
            and op.expression is not None
            and (mode is Mode.ALL or (mode is Mode.KINKS and op.kinked))
        )
        key = (op.identity, keepable, *(arg.fingerprint for arg in args))
        if key in self._outputs:
            return self._outputs[key]
        below = [self.nodes[source] for arg in args for source in arg.sources]
        depth = 1 + max((node.depth for node in below), default=0)
        node = Node(op, args, size, depth, degree, keepable, is_scaling=is_scaling, origin=origin)
        node.sided = keepable or op.accuracy > 0 or any(source.sided for source in below)
        node.plain = keepable and _is_plain(args[0])
        node.nonneg = op.nonneg or (op.keeps_sign and all(map(self.is_nonneg, args)))
        node.monotone = tuple(self._monotone(op, args, i) for i in range(len(args)))
        node.curvature = self._curvature(node, degrees)
        if isinstance(op, Loaded):
            self.loaded.append(op)
        self._outputs[key] = Affine.of_node(len(self.nodes), size)
        self.nodes.append(node)
        return self._outputs[key]

    def degree(self, vector: Affine) -> int:
        return max((self.nodes[source].degree for source in vector.sources), default=CONSTANT)

    def per_entry(self, vector: Affine, attribute: str) -> Array:
        """An attribute of the node behind each triplet."""
        read = attrgetter(attribute)
        values = np.array([read(self.nodes[source]) for source in vector.sources])
        return values[np.searchsorted(vector.sources, vector.columns >> NODE_SHIFT)]

    def row_maximum(self, vector: Affine, attribute: str) -> Array:
        """For each row, the greatest value of an attribute among the nodes it reads."""
        greatest = np.zeros(vector.size, dtype=int)
        np.maximum.at(greatest, vector.rows, self.per_entry(vector, attribute).astype(int))
        return greatest

    def is_nonneg(self, vector: Affine) -> bool:
        if (vector.weights < 0).any() or (vector.offset < 0).any():
            return False
        if not all(self.nodes[source].nonneg for source in vector.sources if source != VARIABLES):
            return False
        return bool(self.nonneg_variables[vector.columns[vector.columns <= ENTRY_MASK]].all())

    def sole_source(self, vector: Affine) -> Node | None:
        """The node, if each row is a multiple of one of its entries, plus an offset."""
        if len(vector.sources) == 1 and vector.is_selection:
            return self.nodes[vector.sources[0]]
        return None

    def reading(self, vector: Affine, output: Affine) -> Affine:
        """`vector` with its sole source replaced by `output`."""
        return (output.take(vector.columns & ENTRY_MASK) * vector.weights).shifted(vector.offset)

    def _monotone(self, op: Op, args: list[Affine], i: int) -> int:
        if op.linear:
            return int(op.keeps_sign)
        if op.quadratic and len(args) == 2:  # a product rises with one factor if the other is >= 0
            worth_knowing = self.degree(args[i]) == NONLINEAR
            return int(worth_knowing and self.is_nonneg(args[1 - i]))
        direction = op.direction(i)
        if direction != WITH_SIZE:
            return direction
        if self.degree(args[i]) != NONLINEAR:
            return NEITHER
        return int(self.is_nonneg(args[i])) or -int(self.is_nonneg(-args[i]))

    def _curvature(self, node: Node, degrees: list[int]) -> int:
        outer = node.op.curvature
        passes_on = node.op.linear or node.is_scaling
        candidates = (CONVEX, CONCAVE) if passes_on else (outer,)
        for curvature in candidates:
            if curvature and all(
                self.is_convex(arg, curvature * direction)
                for arg, direction, degree in zip(node.args, node.monotone, degrees)
                if degree == NONLINEAR
            ):
                return curvature
        return 0

    def is_convex(self, vector: Affine, sign: int) -> bool:
        bends = sign * vector.weights * self.per_entry(vector, "curvature")
        return bool(((bends > 0) | (self.per_entry(vector, "degree") < NONLINEAR)).all())


def _is_plain(arg: Affine) -> bool:
    return arg.sources == [VARIABLES] and arg.is_selection and not arg.offset.any()
