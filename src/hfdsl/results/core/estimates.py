from hfdsl.results.core.records import build_estimates_table  # noqa: F401  # MOVED
