"""What is asked for: the sections of a problem, read into values."""
