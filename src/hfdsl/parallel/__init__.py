"""Runs independent tasks in this process, in local worker processes or on a Dask cluster. Start at `map_tasks`."""

from .journal import Journal
from .runner import TaskResult, map_tasks, task_runner

__all__ = ["Journal", "TaskResult", "map_tasks", "task_runner"]
