"""CONEX: constraint extrapolation."""
