from hfdsl.derive.markets.bounds import has_no_choke_price, is_assumed_positive  # noqa: F401  # MOVED
