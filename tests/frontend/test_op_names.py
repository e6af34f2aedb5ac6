"""The set of ops is closed: `OpName` lists just what the rules make."""

import cvxpy as cp
import numpy as np

import lcpg_model as lm
from lcpg_model.graph.op import OpName
from tests.problems.atoms import CASES, Oracle, build, symbols


class own_exp(cp.exp):
    """Its own `numeric` leaves it without a rule."""

    def numeric(self, values):
        return np.exp(values[0])


def loss(point, *rows):
    return point @ point, 2 * point


def test_every_name_is_made_by_a_rule_and_every_op_has_one():
    names = symbols()
    x, large, inner = names.x, cp.Variable((60, 60)), cp.Variable(4)
    expressions = [build(case, names) for case in CASES] + [
        *(lm.smoothed(kink(x), 0.3) for kink in (cp.abs, cp.norm, cp.max)),
        large @ large + cp.cumsum(large),
        lm.blackbox(loss, x) + lm.finite_sum(loss, x, np.arange(3)),
        own_exp(x),
        cp.suppfunc(inner, [cp.norm(inner) <= 1])(x),
    ]
    ops = [node.op for expr in expressions for node in Oracle(expr).graph.nodes]
    assert all(type(op.name) is OpName for op in ops)
    assert {op.name for op in ops} == set(OpName)
    assert len(OpName.__members__) == len(OpName)  # no two share a value
    assert len({(op.name, type(op)) for op in ops}) == len(OpName)
    titled = {op.name for op in ops if op.title}
    assert titled == {OpName.CODE, OpName.SAMPLED_MEAN, OpName.FOREIGN, OpName.PROGRAM}
