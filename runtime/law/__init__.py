"""One sample of the controller, described once, and compiled by Numba."""
