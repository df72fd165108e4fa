"""Checks each kind of statement, and assembles a file, its includes and its scenarios into models."""
