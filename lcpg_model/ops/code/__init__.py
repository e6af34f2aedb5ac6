"""Functions that users give as Python code, and the derivatives that a solve needs of them.

`function.py` is the op, and `framework.py` its variant for PyTorch and JAX. `signature.py` checks
what the code returns. `sparsity.py` learns which entries of the Jacobian can be nonzero, which lets
`differences.py` and `element_hessians.py` find derivatives in few calls.
"""
