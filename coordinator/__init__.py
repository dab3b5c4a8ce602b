"""Launches a run, ticks its clock and logs it."""

from typing import TYPE_CHECKING, Any

from byzobs.runlog.result import Result
from coordinator.api import run

if TYPE_CHECKING:
    from byzobs_lab.api import simulate

__all__ = ["Result", "run", "simulate"]


def __getattr__(name: str) -> Any:
    """`simulate` was released under this name. It is loaded on first use, as it brings in the estimator."""
    if name != "simulate":
        raise AttributeError(f"module 'coordinator' has no attribute '{name}'")
    from byzobs_lab.api import simulate

    return simulate
