"""The quadratic programme behind each step of SQP, dense or sparse."""
