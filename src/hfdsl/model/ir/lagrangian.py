from .reductions import sum_for_decision_maker  # noqa: F401  # MOVED
