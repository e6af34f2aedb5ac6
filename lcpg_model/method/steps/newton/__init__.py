"""Newton steps: a primal-dual interior method with a filter line search."""
