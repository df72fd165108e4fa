"""The check's own numerical tools: automatic differentiation, batched sparse LU and Newton's method."""
