"""What every node is told about fusion."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import msgspec
import numpy as np

from byzobs.arrays import Floats, Ints
from byzobs.data_sheet import DataSheet

GUARD_DEVIATIONS = 5.0  # a fused estimate stays within this many times LFRE's RMS error of LFRE's estimate


class RelayLayout(msgspec.Struct, frozen=True):
    """A relay is a table of little-endian float64, with one row per step and one column per channel.

    The message of step k holds steps k − lag to k − 1, in order. NaN is a reading that the sender lacks.
    """

    origins: tuple[str, ...]  # the nodes whose sensors are fused
    channels: tuple[int, ...]  # of each origin
    lag: int

    @property
    def size_bytes(self) -> int:
        return 8 * self.lag * sum(self.channels)


@dataclass(frozen=True, eq=False)
class FusionSpec:
    layout: RelayLayout
    C: Floats  # the fused sensors' matrices, stacked
    R: Floats  # block diagonal, and zero for a sensor with no noise
    sheet: DataSheet | None = None

    def to_arrays(self) -> dict[str, Floats]:
        """Its part of a bundle's arrays."""
        return {"fused_C": self.C, "fused_R": self.R} | (
            {"fused_sheet": self.sheet.to_array()} if self.sheet else {}
        )

    @classmethod
    def from_arrays(cls, layout: RelayLayout, arrays: Mapping[str, Floats]) -> Self:
        sheet = DataSheet.from_array(arrays["fused_sheet"]) if "fused_sheet" in arrays else None
        return cls(layout, arrays["fused_C"], arrays["fused_R"], sheet)

    @cached_property
    def spans(self) -> dict[str, slice]:
        """Each origin's columns of the relay."""
        ends = np.cumsum(self.layout.channels).tolist()
        return {
            origin: slice(end - channels, end)
            for origin, channels, end in zip(self.layout.origins, self.layout.channels, ends, strict=True)
        }

    @cached_property
    def sensor_of_channel(self) -> Ints:
        return np.repeat(np.arange(len(self.layout.origins)), self.layout.channels)
