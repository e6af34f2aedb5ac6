"""The driver loop and its parts. Nothing here imports CVXPY."""
