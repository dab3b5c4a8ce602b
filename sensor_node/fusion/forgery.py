"""What the liars do to the relay: each kind treats readings, its own and others', as it treats estimates."""

from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np

from byzobs.arrays import Floats
from byzobs.fusion.spec import FusionSpec
from byzobs.wire.messages import Message


class Forger:
    """One liar's false relays. `value` is its fault's value, in the plant's coordinates."""

    def __init__(self, kind: str, fusion: FusionSpec, value: Floats, replay_steps: int) -> None:
        self._kind, self._fusion = kind, fusion
        self._shape = (fusion.layout.lag, len(fusion.C))
        self._false_readings = fusion.C @ value
        self._deviations = np.sqrt(np.diag(fusion.R))
        self._past_relays: deque[bytes] = deque(maxlen=replay_steps + 1)
        self._true_outputs = np.full(self._shape, np.nan)

    def remember(self, honest: Message) -> None:
        """For `replay`: called at every step, also before the fault starts."""
        self._past_relays.append(honest.relay)

    def forge(self, honest: Message, truth: Floats | None, listener: int = 0) -> bytes:
        """The relay for the out-neighbour of this number. Only `equivocate` tells them apart."""
        table = self._table(honest.relay)
        match self._kind:
            case "constant":
                table = np.where(np.isnan(table), np.nan, self._false_readings)
            case "early" | "impersonate":  # speaks for every sensor, before it could have heard them
                table = np.broadcast_to(self._false_readings, self._shape)
            case "bias":
                table = table + self._false_readings
            case "equivocate":
                table = table + (-1) ** listener * (1 + listener / 10) * self._false_readings
            case "stealth":
                table = self._barely_off(table, truth)
            case "replay":
                return self._past_relays[0]
            case "nan":
                table = np.full(self._shape, (np.nan, np.inf, -np.inf)[honest.step % 3])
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
