"""The convex problem that gives each step, and its solvers."""
