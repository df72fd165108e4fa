from .decomposition import solve_block_triangular  # noqa: F401  # MOVED
