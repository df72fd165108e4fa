"""Standard errors and tests for functions of estimates: the delta method, resampling and statistics."""
