"""Paths that are conditioned on their end point, and the transition densities that they give."""
