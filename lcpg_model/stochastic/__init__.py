"""Means over data rows, and estimates of their gradients."""
