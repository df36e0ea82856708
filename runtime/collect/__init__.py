"""Exciting a plant, and logging what it does."""
