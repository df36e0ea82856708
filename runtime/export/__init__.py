"""The same law as C."""
