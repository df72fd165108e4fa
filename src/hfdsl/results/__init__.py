"""Runs a study, and turns its solutions into Series, tables, figures, reports and result folders."""
