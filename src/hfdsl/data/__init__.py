"""Files and formulas to keyed flat arrays."""
