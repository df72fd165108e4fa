"""Independent tasks, run in this process, in local ones or on a Dask cluster. Imports no stage of the pipeline."""

from .journal import Journal
from .runner import Outcome, map_tasks, running

__all__ = ["Journal", "Outcome", "map_tasks", "running"]
