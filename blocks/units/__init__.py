"""Unit operations. Each is made of ordinary blocks, as a user's own would be."""

__all__: list[str] = []
