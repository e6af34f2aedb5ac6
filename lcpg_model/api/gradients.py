"""The public check of functions that are given as code."""

import cvxpy as cp
import numpy as np

from lcpg_model.errors import ModelError
from lcpg_model.options import Options
from lcpg_model.session.session import Session
from lcpg_model.verify.gradients import code_batches, wrong_derivative


@np.errstate(all="ignore")
def check_gradients(problem: cp.Problem) -> None:
    """Compare the derivative of every function that is given as code with differences.

    The check is made at the variables' values, where a missing one is 0. The point and every
    difference stay within the variables' bounds. A point of symmetry, such as 0, may hide a fault.

    Raises:
        ModelError: If they disagree, naming the function and the worst entry; or if a function has
            no finite value at that point.
    """
    session = Session(problem, Options())
    nlp, x = session.nlp, session.first_point
    trace = nlp.model.tape.run(x, nlp.parameters.ops)
    for number in code_batches(nlp.model):
        if not np.isfinite(trace.values[number]).all():
            raise ModelError(
                f"{trace.ops[number].title} has no finite value at the variables' values, so its "
                "derivative cannot be checked there. Give them values inside its domain."
            )
    if fault := wrong_derivative(nlp, x):
        raise ModelError(fault)
