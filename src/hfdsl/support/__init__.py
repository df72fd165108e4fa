"""Services that every stage uses and that know no economics: caches, limits, timing, progress and text files."""
