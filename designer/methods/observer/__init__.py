"""`method = "observer"`: a controller from the logged inputs and outputs alone."""
