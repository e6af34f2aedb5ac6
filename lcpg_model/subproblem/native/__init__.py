"""NATIVE: Newton ascent on the dual."""
