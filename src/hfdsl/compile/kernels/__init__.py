"""Runs a scalar CasADi function on many rows at once, as NumPy operations or as machine code that LLVM compiles."""
