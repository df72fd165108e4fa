from .decomposition import solve_nested  # noqa: F401  # MOVED
