"""Writes files and folders safely, and tables in each file format."""
