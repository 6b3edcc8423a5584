"""From the stores of cells to one tidy table, with references, verdicts and orders."""
