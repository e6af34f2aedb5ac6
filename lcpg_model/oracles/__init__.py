"""Values and derivatives on flat NumPy arrays."""
