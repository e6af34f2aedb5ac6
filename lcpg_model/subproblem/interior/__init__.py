"""IPM: a primal-dual interior point method."""
