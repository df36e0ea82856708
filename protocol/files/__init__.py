"""The problem file and the controller file, read and written safely."""
