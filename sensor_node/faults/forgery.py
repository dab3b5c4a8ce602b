"""What the liars do to the relay: each kind treats readings, its own and others', as it treats estimates."""

from collections.abc import Mapping
from typing import Any, Literal, assert_never

import numpy as np

from byzobs.arrays import Floats
from byzobs.fusion.spec import FusionSpec
from byzobs.wire.messages import Message

Forgery = Literal["constant", "invented", "biased", "two-faced", "barely off", "not finite"]


class Forger:
    """One liar's false relays. `value` is its fault's value, in the plant's coordinates."""

    def __init__(self, fusion: FusionSpec, value: Floats) -> None:
        self._fusion = fusion
        self._shape = (fusion.layout.lag, len(fusion.C))
        self._false_readings = fusion.C @ value
        self._deviations = np.sqrt(np.diag(fusion.R))
        self._true_outputs = np.full(self._shape, np.nan)

    def forge(self, forgery: Forgery, honest: Message, truth: Floats | None, listener: int = 0) -> bytes:
        """The relay for the out-neighbour of this number. Only a two-faced one tells them apart."""
        table = self._table(honest.relay)
        match forgery:
            case "constant":
                table = np.where(np.isnan(table), np.nan, self._false_readings)
            case "invented":  # speaks for every sensor, before it could have heard them
                table = np.broadcast_to(self._false_readings, self._shape)
            case "biased":
                table = table + self._false_readings
            case "two-faced":
                table = table + (-1) ** listener * (1 + listener / 10) * self._false_readings
            case "barely off":
                table = self._barely_off(table, truth)
            case "not finite":
                table = np.full(self._shape, (np.nan, np.inf, -np.inf)[honest.step % 3])
            case _:
                assert_never(forgery)
        return table.astype("<f8").tobytes()

    def readings(self, honest: Message) -> dict[str, Floats]:
        """The honest relay, as a custom attack is given it."""
        table = self._table(honest.relay)
        return {origin: table[:, span].copy() for origin, span in self._fusion.spans.items()}

    def pack(self, readings: Mapping[Any, Any]) -> bytes:
        """A custom attack's relay. An origin that it leaves out, or sets to None, is withheld."""
        table = np.full(self._shape, np.nan, dtype="<f8")
        for origin, rows in readings.items():
            if str(origin) not in self._fusion.spans:
                raise ValueError(f"its readings name {origin!r}, which is no fused sensor")
            table[:, self._fusion.spans[str(origin)]] = np.nan if rows is None else rows
        return table.tobytes()

    def _table(self, relay: bytes) -> Floats:
        return np.frombuffer(relay, "<f8").reshape(self._shape)

    def _barely_off(self, table: Floats, truth: Floats | None) -> Floats:
        """The truth plus one deviation and no noise: as small a residual as an honest sensor's, all of it bias."""
        lie: Floats = np.where(np.isnan(self._true_outputs), table, self._true_outputs) + self._deviations
        if truth is not None:
            self._true_outputs = np.vstack([self._true_outputs[1:], self._fusion.C @ truth])
        return lie
