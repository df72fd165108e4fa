from hfdsl.data.evaluation.nonfinite import check_exponents  # noqa: F401  # MOVED
