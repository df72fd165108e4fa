"""Decides which keys of two tables mean the same, although they are written differently.

`match_keys` is the entry point. `find_near_miss` finds the keys that it leaves apart but that look alike.
"""
