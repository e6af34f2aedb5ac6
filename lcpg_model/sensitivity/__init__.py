"""Derivatives of a solution in the Parameters, from the KKT system at that solution."""
