"""Optimising a plant by parts, with prices on the streams between them."""
