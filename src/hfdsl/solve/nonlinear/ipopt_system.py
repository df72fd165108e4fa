from .ipopt import IpoptRootFinder  # noqa: F401  # MOVED
