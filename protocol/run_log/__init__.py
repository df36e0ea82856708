"""The record of a run, and writing it beside the loop."""
