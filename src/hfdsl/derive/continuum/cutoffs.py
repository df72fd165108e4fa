from .regions import FAR_CUTOFF  # noqa: F401  # MOVED
