"""Timing the loop beside the machine's own floor."""
