from hfdsl.data.economy.overrides import check_start_values, with_starts  # noqa: F401  # MOVED
