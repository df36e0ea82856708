"""What a design says about itself."""
