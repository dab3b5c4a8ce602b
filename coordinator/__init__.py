"""Launches a run, ticks its clock and logs it: `run` over sockets, and `simulate` in one process."""

from coordinator.api import Result, run, simulate

__all__ = ["Result", "run", "simulate"]
