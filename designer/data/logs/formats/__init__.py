"""What each program writes, as named arrays or as the lines of a plain table."""
