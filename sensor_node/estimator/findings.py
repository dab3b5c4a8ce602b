"""The faults that a node has seen, open and past. They are advice, and never change an estimate."""

import math
from collections import deque

import msgspec

from byzobs.health import MAX_FINDINGS, Finding, FindingKind, topic


class Findings:
    def __init__(self) -> None:
        self.revision = 0  # counts those opened and closed
        self._open: dict[tuple[str, str], Finding] = {}
        self._closed: deque[Finding] = deque(maxlen=MAX_FINDINGS // 2)

    def note(
        self,
        node: str,
        kind: FindingKind,
        first: int,
        last: int,
        size: float | None = None,
        channel: int | None = None,
    ) -> None:
        """Open a finding, or bring up to date the one that is open on this node and topic, keeping its start."""
        earlier = self._open.get((node, topic(kind)))
        self.revision += earlier is None
        size = size if size is not None and math.isfinite(size) else None
        self._open[node, topic(kind)] = Finding(
            node, kind, earlier.first if earlier else first, last, size, True, channel
        )

    def close(self, node: str, kind: FindingKind) -> None:
        """End what is open on this node and on the topic of `kind`, if anything is."""
        if finding := self._open.pop((node, topic(kind)), None):
            self._closed.append(msgspec.structs.replace(finding, open=False))
            self.revision += 1

    def latest(self) -> list[Finding]:
        return [*self._closed, *self._open.values()][-MAX_FINDINGS:]
