"""Markets and maximization problems to plain equations."""
