"""Searches each decision maker's problem for a choice that beats the equilibrium one."""
