"""Exact values for a cell, found from its manifold, process, start and costs."""
