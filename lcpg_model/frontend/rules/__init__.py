"""One rule for each atom. `table.py` lists them."""
