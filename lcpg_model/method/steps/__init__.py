"""The kinds of step, behind the contract in `contract.py`."""
