"""Runs other methods on the same problem, and scores them alike."""
