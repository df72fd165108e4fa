"""Statistics and special functions on flat arrays."""
