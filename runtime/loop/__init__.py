"""The controller's end of the loop, and its replay."""
