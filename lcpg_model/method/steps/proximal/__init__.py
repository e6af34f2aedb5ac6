"""LCPG steps: a convex subproblem below rising levels, under one of several curvatures."""
