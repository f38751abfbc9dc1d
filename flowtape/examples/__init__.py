"""Bundled examples, each written as a user would write it."""
