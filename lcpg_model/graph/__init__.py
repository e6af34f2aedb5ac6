"""A model as nonlinear nodes joined by affine maps."""
