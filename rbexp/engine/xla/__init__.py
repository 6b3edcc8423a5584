"""The XLA engine: for accelerators, gradients, large sizes, and code that the native one lacks."""
