"""Manifolds, metrics and retractions, written for one point at a time."""
