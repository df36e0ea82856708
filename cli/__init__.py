"""The `safedmd` command: argument parsing and printing only."""
