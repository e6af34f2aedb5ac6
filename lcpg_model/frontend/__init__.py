"""From a `cvxpy.Problem` to a model, and from a point back to CVXPY."""
