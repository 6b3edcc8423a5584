"""Processes, integrators and the path loop."""
