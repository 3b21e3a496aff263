"""Evaluate a function at many points, in parallel and resumably."""

from ._checkpoint import Checkpoint, load_checkpoint
from ._errors import CheckpointError, PointError, StorageError, SweepError, WorkerError
from ._resume import NOTE
from ._sweep import (
    SweepOptions,
    SystemTask,
    as_points,
    check_count,
    check_options,
    sweep,
)

__all__ = [
    "Checkpoint",
    "CheckpointError",
    "PointError",
    "StorageError",
    "SweepError",
    "WorkerError",
    "load_checkpoint",
    "sweep",
]
