"""Runs independent tasks in this process, in local worker processes or on a Dask cluster. Start at `map_tasks`."""

from .journal import Journal
from .runner import Outcome, map_tasks, running

__all__ = ["Journal", "Outcome", "map_tasks", "running"]
