"""Nonconvex constrained optimization for CVXPY."""
