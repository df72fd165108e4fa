"""Text to tree, with source positions."""
