from .graph import BlockKernel  # noqa: F401  # MOVED
