"""A sensor as its data sheet describes it, beyond its noise."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from functools import cached_property
from typing import Self

import numpy as np

from byzobs.arrays import Floats


@dataclass(frozen=True, eq=False)
class DataSheet:
    """Each field has one entry per channel, in the units of the reading. Zero means that it does not apply."""

    accuracy: Floats  # a sound probe may be off by this much for any length of time
    relative_accuracy: Floats  # and by this share of its reading besides
    resolution: Floats
    change: Floats  # it reports only when its reading has changed this much
    heartbeat: (
        Floats  # and at least this often: in seconds in a scenario, and in steps in a bundle. It may be infinite
    )
    wraps: Floats  # readings that differ by this much are the same

    @classmethod
    def blank(cls, channels: int) -> Self:
        return cls.from_array(np.zeros((6, channels)))

    @classmethod
    def from_array(cls, rows: Floats) -> Self:
        return cls(*rows)

    @classmethod
    def stacked(cls, sheets: Sequence["DataSheet | None"], channels: Sequence[int]) -> Self | None:
        """Several sensors as one. None if none of them has a sheet."""
        if not any(sheets):
            return None
        whole = [sheet or cls.blank(count) for sheet, count in zip(sheets, channels, strict=True)]
        return cls.from_array(np.hstack([sheet.to_array() for sheet in whole]))

    def to_array(self) -> Floats:
        return np.array(astuple(self))

    @cached_property
    def dead_band(self) -> Floats:
        """A reading may jump by this much while the state hardly moves."""
        return np.maximum(self.resolution, self.change)

    @cached_property
    def least_tolerance(self) -> Floats:
        return self.accuracy + self.resolution / 2 + self.change

    def tolerance(self, reading: Floats) -> Floats:
        """How far such a reading of a sound probe may be off, apart from noise. No averaging removes that."""
        return self.least_tolerance + self.relative_accuracy * np.abs(reading)
