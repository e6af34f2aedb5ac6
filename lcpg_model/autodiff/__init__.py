"""Values, Jacobians and Hessians of a graph's outputs."""
