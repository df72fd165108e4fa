from .arithmetic import magnitude  # noqa: F401  # MOVED
