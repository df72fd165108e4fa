"""Newton, continuation and IPOPT; fitting and scenarios."""
