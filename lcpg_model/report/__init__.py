"""Explanations, logs, tables and plots."""
