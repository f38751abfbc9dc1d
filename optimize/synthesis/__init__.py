"""Choosing the structure of a plant: networks of pipes, and sequences of distillation columns."""
