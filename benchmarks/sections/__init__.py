"""The sections of `python -m benchmarks`. Each measures some figures; index.py names them."""
