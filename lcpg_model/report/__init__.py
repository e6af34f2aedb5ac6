"""Progress, plots and comparisons."""
