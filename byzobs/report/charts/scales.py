"""Axes that take zero, 1e300 and infinity. Values are mapped here, because matplotlib's own scales overflow."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, MaxNLocator

from byzobs.arrays import Floats

_ROUNDING_FLOOR = 1e-17  # a relative error below this is as good as zero
_LARGEST = 1e300
_DECADES_FOR_A_LIAR = 6
_GROWTH_FOR_A_LOG = 1e4
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass(frozen=True)
class Scale:
    """`low` and `high` are positions: the value itself, or its decade."""

    kind: Literal["linear", "log", "signed log"]
    low: float
    high: float
    floored: bool = False  # `low` stands for every smaller error too
    capped: bool = False  # and `high` for every larger one

    @classmethod
    def for_errors(cls, regular: Sequence[Floats], faulty: Sequence[Floats], tolerance: float | None) -> Self:
        """Shows every finite error of a regular node. A liar may stretch it only so far."""
        values = np.r_[_finite(regular), [tolerance] if tolerance else []]
        lies = _finite(faulty)
        values = values if len(values) else lies if len(lies) else np.array([1.0])
        floor = max(1 / _LARGEST, min(_ROUNDING_FLOOR, (tolerance or 1) / 10))
        positive = values[values > 0]
        least = max(floor, positive.min()) if len(positive) else floor
        low = math.floor(math.log10(least)) - bool(values.min() == 0 and least > floor)
        top = math.log10(max(values.max(), floor))
        reach = np.log10(lies[lies > 0])
        high = math.ceil(reach[reach <= max(top, 0) + _DECADES_FOR_A_LIAR].max(initial=top))
        return cls("log", low, max(high, low + 2), floored=bool(values.min() < 10.0**low))

    @classmethod
    def for_states(cls, trusted: Sequence[Floats], faulty: Sequence[Floats]) -> Self:
        """Shows the truth and the regular nodes, and as much of a lie as leaves them legible."""
        values, lies = _finite(trusted), _finite(faulty)
        values = values if len(values) else lies if len(lies) else np.zeros(1)
        sizes = np.abs(values)
        grows = sizes.max() / _GROWTH_FOR_A_LOG > max(1.0, float(np.quantile(sizes, 0.1)))
        mapping = cls("signed log" if grows else "linear", 0, 0)
        values, lies = mapping.positions(values), mapping.positions(lies)
        low, high = float(values.min()), float(values.max())
        span = max(high - low or abs(high) or 1.0, 1e-9 * abs(high), 1e-200)
        near = lies[(lies >= low - 1.5 * span) & (lies <= high + 1.5 * span)]
        low, high = float(near.min(initial=low)), float(near.max(initial=high))
        margin = 0.04 * max(span, high - low)
        return cls(mapping.kind, low - margin, high + margin)

    def positions(self, values: Floats) -> Floats:
        """NaN stays NaN. What is too large comes out beyond `high`."""
        values = np.clip(values, -10 * _LARGEST, 10 * _LARGEST)
        with np.errstate(all="ignore"):
            if self.kind == "log":
                return np.maximum(np.log10(values), self.low)
            if self.kind == "signed log":
                return np.where(np.abs(values) <= 1, values, np.sign(values) * (1 + np.log10(np.abs(values))))
        return values

    def beyond(self, values: Floats) -> bool:
        positions = self.positions(values)
        return bool(((positions < self.low) | (positions > self.high) | np.isinf(values)).any())

    @property
    def limits(self) -> tuple[float, float]:
        margin = 0.025 * (self.high - self.low)
        return self.low - margin, self.high + margin

    def label(self, axis: Axis) -> None:
        if self.kind == "linear":
            axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
            return
        ticks = MaxNLocator(6, integer=True, steps=[1, 2, 3, 5, 10]).tick_values(self.low, self.high)
        if self.kind == "signed log":  # whole decades lie one further out
            ticks = np.asarray(ticks) + np.sign(ticks) * (ticks[1] - ticks[0] > 1)
        room = 0.1 * (self.high - self.low)
        inner = [
            tick for tick in ticks if self.low + room * self.floored <= tick <= self.high - room * self.capped
        ]
        axis.set_ticks([self.low] * self.floored + inner + [self.high] * self.capped)
        axis.set_major_formatter(FuncFormatter(lambda position, _: self._text(round(position))))

    def _text(self, position: int) -> str:
        if self.kind == "log":
            ends = {self.low: "≤ " * self.floored, self.high: "≥ " * self.capped}
            return ends.get(position, "") + _power_of_ten(position)
        return ("−" if position < 0 else "") + _power_of_ten(abs(position) - 1) if position else "0"


def _power_of_ten(exponent: int) -> str:
    return {0: "1", 1: "10"}.get(exponent) or "10" + str(exponent).translate(_SUPERSCRIPTS)


def _finite(arrays: Sequence[Floats]) -> Floats:
    values = np.concatenate([np.zeros(0), *(array.ravel() for array in arrays)])
    finite: Floats = np.clip(values[np.isfinite(values)], -_LARGEST, _LARGEST)
    return finite
