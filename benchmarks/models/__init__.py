"""Nonlinear programs as users write them, each with a value to match or beat."""
