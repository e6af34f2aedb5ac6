"""Finds from which side each nonsmooth node enters, and so what the subproblem will hold."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from lcpg_model.graph.affine import NODE_SHIFT, Affine
from lcpg_model.graph.graph import Graph, Node
from lcpg_model.graph.op import CONCAVE, OpName
from lcpg_model.linalg.arrays import Array
from lcpg_model.model.prox_terms import groups_of, is_l1


@dataclass
class Sides:
    prox_terms: list[Node] = field(default_factory=list)  # may be kept exact, beyond weighted l1
    groups: list[Node] = field(default_factory=list)  # those of them that are group-l2 norms
    under_smooth: list[Node] = field(default_factory=list)  # kinks inside a linearised function
    misplaced: list[Node] = field(default_factory=list)  # smoothed, but on the concave side
    convex_kinks: list[int] = field(default_factory=list)  # the nodes that only enter convexly
    has_norms: bool = False  # among the convex kinks
    has_cusps: bool = False  # a peak at 0 that has no knee: SCAD's, or sqrt(abs(x)) in a constraint
    linearised: bool = False  # some kink may be replaced by a subgradient
    has_ties: bool = False  # one of those is no 2-norm, and so is a tie between smooth pieces


def find_sides(graph: Graph, outputs: Affine) -> Sides:
    """`outputs` are each modelled from above."""
    signs: dict[int, set[int]] = defaultdict(set)
    sides, inside_smooth, inside_prox = Sides(), set(), set()

    inside_plain: set[int] = set()  # below a concave function that no stage softens
    sets: set[tuple[int, ...]] = set()

    def pass_down(vector: Affine, factors: set[int]) -> None:
        if not graph.reads_sided(vector):
            return
        sided = vector.where(graph.per_entry(vector, "sided").astype(bool))
        keys: Array = np.unique((sided.columns >> NODE_SHIFT) * np.sign(sided.weights).astype(int))
        for key in keys.tolist():
            signs[abs(key)] |= {factor * (1 if key > 0 else -1) for factor in factors}

    pass_down(outputs, {1})
    for number in range(len(graph.nodes) - 1, 0, -1):
        if number not in signs:
            continue
        node = graph.nodes[number]
        if node.op.accuracy and -1 in signs[number]:
            sides.misplaced.append(node)
        if node.op.kinked and node.has_prox and -1 in signs[number]:
            sides.linearised = True
            sides.has_ties |= not node.op.is_two_norm
        if node.op.kinked and node.has_prox and signs[number] == {node.op.curvature}:
            sides.convex_kinks.append(number)
            sides.has_norms |= node.op.is_two_norm
        is_prox = node.has_prox and node.op.curvature in signs[number]
        if is_prox and (number in inside_prox or not is_l1(node)):
            sides.prox_terms.append(node)
            if (groups := groups_of(node, node.args[0])) is not None:
                sides.groups.append(node)
                sets |= {tuple(sorted(group)) for group in groups.tolist()}
        if node.has_prox and node.op.kinked and number in inside_smooth:
            sides.under_smooth.append(node)
            sides.has_cusps |= number in sides.convex_kinks[-1:] and number in inside_plain
        for arg, direction in zip(node.args, node.monotone):
            pass_down(arg, {direction * sign for sign in signs[number]} if direction else {1, -1})
            passes_on = node.op.linear or node.op.lipschitz is not None or node.is_scaling
            is_linearised = not (passes_on or (node.has_prox and direction))
            if number in inside_smooth or is_linearised:
                inside_smooth.update(arg.sources)
            is_concave = node.op.curvature == CONCAVE
            if number in inside_plain or (is_linearised and is_concave and not node.op.is_penalty):
                inside_plain.update(arg.sources)
            if is_prox or number in inside_prox:
                inside_prox.update(arg.sources)
    if sum(map(len, sets)) > len({variable for group in sets for variable in group}):
        sides.groups = []  # they overlap
    sides.has_cusps |= any(node.op.name is OpName.CONCAVE_PART for node in graph.nodes)
    return sides
