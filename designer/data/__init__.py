"""Samples of the plant, from logs or by asking it, and what can be wrong with them."""
