"""Timing, judging, the runner of the corpus, and the figures that sections report."""
