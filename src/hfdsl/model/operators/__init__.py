"""The table of operators, and the special functions that it needs in NumPy and in CasADi."""
