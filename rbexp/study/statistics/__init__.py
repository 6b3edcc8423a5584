"""From per-path values to rows of estimates, verdicts and orders of convergence."""
