"""An [[input]] table in two parts: what every process knows of it, and what only its owner does."""

from dataclasses import dataclass, field
from typing import Any

import msgspec

from byzobs.series import Series

Numbers = tuple[float, ...]


class Owner(msgspec.Struct, frozen=True):
    """Tuples of numbers have one entry per column that it drives."""

    node: str
    columns: tuple[int, ...]  # of B, from 0
    range: tuple[Numbers, Numbers] | None = None  # the lowest values, and the highest
    fallback: Numbers | None = None
    sampled: bool = False  # a device is read once per step, so it may have switched at any time in the step before


class Law(msgspec.Struct, frozen=True):
    """u = rest − K (estimate − setpoint), or the user's function. With neither, u is measured."""

    rest: Numbers
    K: tuple[Numbers, ...] | None = None
    setpoint: Numbers | None = None
    controller: str | None = None  # "file.py:function"

    @property
    def computed(self) -> bool:
        return self.K is not None or self.controller is not None


@dataclass(frozen=True, eq=False)
class LiveInput:
    owner: Owner
    law: Law
    drivers: tuple[dict[str, Any], ...] = field(default=(), repr=False)  # they may hold passwords
    recorded_columns: tuple[str | int, ...] = ()
    recording: Series | None = None  # those columns, held between rows. NaN until the first
