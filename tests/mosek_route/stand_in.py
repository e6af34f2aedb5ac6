"""A stand-in for `mosek.Task.optimize`, the one call on a task that needs a licence.

It reads a real task, solves it with Clarabel, and loads the answer into the task. MOSEK's own
optimizer never runs. CVXPY hands MOSEK the dual of the user's cone program, so a task reads

    maximise c'x  subject to  A x = b,  x in K,

where x includes the semidefinite variables. Clarabel solves the dual of that,

    minimise b'y  subject to  A'y - c in the dual cone of K,

and its multipliers are x.
"""

from dataclasses import dataclass, field

import clarabel
import mosek
import numpy as np
import scipy.sparse as sp

INTERIOR = mosek.soltype.itr
# These parameters of each task are kept for the tests to read.
RECORDED = (
    "intpnt_co_tol_pfeas",
    "intpnt_co_tol_dfeas",
    "intpnt_co_tol_rel_gap",
    "intpnt_co_tol_mu_red",
    "optimizer_max_time",
)
# Each status is a pair: that of the problem, and that of the solution.
SOLVED = (mosek.prosta.prim_and_dual_feas, mosek.solsta.optimal)
UNKNOWN = (mosek.prosta.unknown, mosek.solsta.unknown)
# Clarabel solves the task's dual, so its primal is MOSEK's dual.
CERTIFICATES = {
    "PrimalInfeasible": (mosek.prosta.dual_infeas, mosek.solsta.dual_infeas_cer),
    "DualInfeasible": (mosek.prosta.prim_infeas, mosek.solsta.prim_infeas_cer),
}


@dataclass(frozen=True)
class Call:
    """What one task held when it was to be optimized."""

    cones: frozenset[str]
    parameters: dict[str, float]  # by their names in `mosek.dparam`


@dataclass
class StandIn:
    """An optimizer that records its calls, and can be made to fail as MOSEK does."""

    calls: list[Call] = field(default_factory=list)
    licensed_calls: float = np.inf  # Later calls find that the licence has expired.
    timely_calls: float = np.inf  # Later calls end at MOSEK's time limit.
    tightest_gap: float = 0.0  # A call that asks for a smaller gap stalls.

    @property
    def cones(self):
        """The kinds of cone that any task has held."""
        return set().union(*(call.cones for call in self.calls))

    def values_of(self, parameter):
        """Return the value that a real parameter had in each task."""
        return [call.parameters[parameter] for call in self.calls]

    def optimize(self, task):
        """Solve the task, and return MOSEK's code for how that ended."""
        parameters = {name: task.getdouparam(getattr(mosek.dparam, name)) for name in RECORDED}
        self.calls.append(Call(cones_of(task), parameters))
        if len(self.calls) > self.licensed_calls:
            raise mosek.Error(mosek.rescode.err_license_expired, "The license has expired.")
        if len(self.calls) > self.timely_calls:
            report_status(task, UNKNOWN)
            return mosek.rescode.trm_max_time
        if parameters["intpnt_co_tol_rel_gap"] < self.tightest_gap:
            report_status(task, UNKNOWN)
            return mosek.rescode.trm_stall
        return solve_by_clarabel(task)


def cones_of(task):
    """Name the kinds of cone in a task, in MOSEK's words where it has them."""
    names = {task.getcone(k)[0].__name__ for k in range(task.getnumcone())}
    if task.getnumbarvar():
        names.add("semidefinite")
    if variables_with(task, mosek.boundkey.lo):
        names.add("linear")
    return frozenset(names)


def variables_with(task, key):
    """List the scalar variables whose bounds are of this kind."""
    keys = task.getvarboundslice(0, task.getnumvar())[0]
    return [j for j, own in enumerate(keys) if own == key]


def scalar_cones(task):
    """Return the dual cones of the scalar variables, and the variables in the order of those."""
    cones, order = [], []
    for k in range(task.getnumcone()):
        kind, exponent, size, members = task.getcone(k)
        members = list(members)
        if kind == mosek.conetype.quad:
            cones.append(clarabel.SecondOrderConeT(size))
        elif kind == mosek.conetype.dpow:
            cones.append(clarabel.PowerConeT(exponent))
        else:
            assert kind == mosek.conetype.dexp
            cones.append(clarabel.ExponentialConeT())
            members.reverse()  # The two solvers list this cone's entries in opposite orders.
        order += members
    signed = variables_with(task, mosek.boundkey.lo)
    free = sorted(set(variables_with(task, mosek.boundkey.fr)) - set(order))
    cones += [clarabel.NonnegativeConeT(len(signed)), clarabel.ZeroConeT(len(free))]
    order += signed + free
    assert sorted(order) == list(range(task.getnumvar()))
    return cones, np.array(order, dtype=int)


def packed(rows, columns):
    """Return the places and weights of lower-triangular entries in Clarabel's vector form."""
    return rows * (rows + 1) // 2 + columns, np.where(rows == columns, 1.0, np.sqrt(2))


def semidefinite_data(task, starts):
    """Return A and c of the semidefinite variables, whose entries begin at `starts`."""
    matrix, costs = sp.csc_array((task.getnumcon(), starts[-1])), np.zeros(starts[-1])
    if task.getnumbarablocktriplets():
        count, *triplets = task.getbarablocktriplet()
        equations, blocks, rows, columns, values = (np.array(part[:count]) for part in triplets)
        places, weights = packed(rows, columns)
        entries = (weights * values, (equations, starts[blocks] + places))
        matrix = sp.csc_array(entries, shape=matrix.shape)
    if task.getnumbarcblocktriplets():
        count, *triplets = task.getbarcblocktriplet()
        blocks, rows, columns, values = (np.array(part[:count]) for part in triplets)
        places, weights = packed(rows, columns)
        costs[starts[blocks] + places] = weights * values
    return matrix, costs


def clarabel_settings(task):
    """Give Clarabel the task's tolerances and time limit."""
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_feas = task.getdouparam(mosek.dparam.intpnt_co_tol_pfeas)
    settings.tol_gap_rel = task.getdouparam(mosek.dparam.intpnt_co_tol_rel_gap)
    settings.tol_gap_abs = settings.tol_gap_rel
    # MOSEK calls a stalled solve optimal if it is within this factor of the tolerances.
    factor = task.getdouparam(mosek.dparam.intpnt_co_tol_near_rel)
    settings.reduced_tol_feas = factor * settings.tol_feas
    settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = factor * settings.tol_gap_rel
    seconds = task.getdouparam(mosek.dparam.optimizer_max_time)
    settings.time_limit = seconds if seconds >= 0 else np.inf
    return settings


def solve_by_clarabel(task):
    """Solve the task, load the answer into it, and return MOSEK's code for how that ended."""
    height, width = task.getnumcon(), task.getnumvar()
    keys, right, _ = task.getconboundslice(0, height)
    assert task.getobjsense() == mosek.objsense.maximize and not task.getnumintvar()
    assert all(key == mosek.boundkey.fx for key in keys)

    cones, order = scalar_cones(task)
    rows, columns, values = task.getatrip()
    scalar_matrix = sp.csc_array((values, (rows, columns)), shape=(height, width))
    sides = [task.getdimbarvarj(j) for j in range(task.getnumbarvar())]
    cones += [clarabel.PSDTriangleConeT(side) for side in sides]
    starts = np.cumsum([0] + [side * (side + 1) // 2 for side in sides])
    block_matrix, block_costs = semidefinite_data(task, starts)
    matrix = sp.hstack([scalar_matrix[:, order], block_matrix])
    costs = np.concatenate([np.array(task.getc())[order], block_costs])

    no_quadratic = sp.csc_array((height, height))
    program = (no_quadratic, np.array(right), sp.csc_array(-matrix.T), -costs, cones)
    answer = clarabel.DefaultSolver(*program, clarabel_settings(task)).solve()

    ending = str(answer.status)
    is_solved = ending in ("Solved", "AlmostSolved")
    status = SOLVED if is_solved else CERTIFICATES.get(ending, UNKNOWN)
    report_status(task, status)
    scalars, blocks = np.split(np.array(answer.z), [width])
    task.putxx(INTERIOR, scalars[np.argsort(order)])
    task.puty(INTERIOR, np.array(answer.x))
    for j, side in enumerate(sides):
        columns, rows = np.triu_indices(side)  # MOSEK takes the lower triangle by columns.
        places, weights = packed(rows, columns)
        task.putbarxj(INTERIOR, j, blocks[starts[j] + places] / weights)
    if ending == "MaxTime":
        return mosek.rescode.trm_max_time
    return mosek.rescode.trm_stall if status == UNKNOWN else mosek.rescode.ok


def report_status(task, status):
    """Make this task report the status. MOSEK has no call that sets one."""
    problem_status, solution_status = status
    task.getprosta = lambda _: problem_status
    task.getsolsta = lambda _: solution_status
