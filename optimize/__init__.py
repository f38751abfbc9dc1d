"""Searches: SQP, BFGS, direct search, fitting, coordination and synthesis."""
