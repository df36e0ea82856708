"""Plants, their integration, and the plant's side of the control loop."""
