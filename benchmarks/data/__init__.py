"""Readers of public collections. The data itself is never kept here."""
