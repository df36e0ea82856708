"""Being on time: deadlines, priorities and interrupts."""
