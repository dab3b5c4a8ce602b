"""Checks on the readings of a recording: columns with none, and numbers such as -9999 that stand for none."""

from collections.abc import Sequence

import numpy as np

from byzobs.errors import listed
from byzobs.files.cures import key_cure
from byzobs.files.tables.readings import Channel
from byzobs.files.text import shown, warn
from byzobs.series import Series

_NINES = (99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999, 6999, 7999, 8888)
# Besides rows of nines: a disconnected DS18B20, well logs, and the ends of integer types.
_SENTINELS = np.array(
    [*_NINES, *(-value for value in _NINES), -99, -127, -999.25, -32768, -32767, 32767, 65535, 2**31 - 1, -(2**31)]
)
_HUGE = 1e30  # NetCDF and SCPI instruments write about 1e37


def warn_of_odd_readings(name: object, readings: Series, channels: Sequence[Channel]) -> None:
    _warn_of_empty_columns(name, readings, channels)
    _warn_of_sentinels(name, readings, channels)


def _warn_of_empty_columns(name: object, readings: Series, channels: Sequence[Channel]) -> None:
    lows, highs = np.array([(channel.low, channel.high) for channel in channels]).T
    empty = np.ones(len(channels), bool)
    for block in readings.blocks():
        empty &= ~((lows <= block) & (block <= highs)).any(axis=0)
        if not empty.any():
            return
    columns = dict.fromkeys(shown(str(channels[at].column)) for at in np.flatnonzero(empty).tolist())
    warn(name, f"there is no reading at all in {listed(columns)}. Check the column, and its sensor's range.")


def _warn_of_sentinels(name: object, readings: Series, channels: Sequence[Channel]) -> None:
    """Warn of the first such number that its sensor would believe, and that lies far from the other readings."""
    lows, highs = np.array([(channel.low, channel.high) for channel in channels]).T
    first_step = 0
    for block in readings.blocks(8):
        marked = np.isin(block, _SENTINELS) | (np.abs(block) >= _HUGE)
        for at in np.flatnonzero((marked & (lows <= block) & (block <= highs)).any(axis=0)).tolist():
            column = block[:, at]
            others = column[~marked[:, at] & ~np.isnan(column)]
            believed = marked[:, at] & (lows[at] <= column) & (column <= highs[at])
            for value in np.unique(column[believed])[:20].tolist():
                if not len(others) or np.abs(others - value).min() > abs(value) / 2:
                    mark = int(value) if value.is_integer() and abs(value) < _HUGE else value
                    cure = f"give the sensor a range, or write missing = [{value:.10g}] under [recording]"
                    warn(
                        name,
                        f"{shown(str(channels[at].column))} reads {value:.10g} at step "
                        f"{first_step + int((column == value).argmax()):,}, which is used as a reading. If it "
                        f"stands for none, {key_cure(cure, missing=mark)}.",
                    )
                    return
        first_step += len(block)
