"""What users add to CVXPY's vocabulary."""
