"""Conic solvers, through CVXPY or called with matrices."""
