"""Writes each decision maker's first-order, Karush-Kuhn-Tucker and second-order conditions."""
