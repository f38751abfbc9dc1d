"""Comparing the adjoint gradient with three other ways to it."""
