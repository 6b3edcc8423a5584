"""Which exact value a cell has, read from its manifold, process, start and cost."""
