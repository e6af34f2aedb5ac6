"""Arrays, sparse patterns, Krylov methods and the KKT system."""
