"""A controller file as an object that users call."""
