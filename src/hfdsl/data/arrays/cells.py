"""Holds only names that have moved."""

# ruff: noqa: I001
from .indexing import segment_max  # noqa: F401  # MOVED
from .indexing import segment_sum  # noqa: F401  # MOVED
from .values import Need  # noqa: F401  # MOVED
from .values import as_text  # noqa: F401  # MOVED
from .values import is_missing  # noqa: F401  # MOVED
from .values import is_number  # noqa: F401  # MOVED
from .values import is_text  # noqa: F401  # MOVED
from .values import show  # noqa: F401  # MOVED
