"""Lowers templates to a graph of scalar CasADi expressions, and simplifies that graph."""
