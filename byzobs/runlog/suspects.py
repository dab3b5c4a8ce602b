"""Names likely liars from the nodes' scores. Advice only."""

from collections import defaultdict
from collections.abc import Mapping

import msgspec

from byzobs.runlog.records import RunInfo
from byzobs.wire.messages import Detail

_ACCUSING = 0.5
# By weight: silence may be a crash or a bad link, and wrong values are the lie itself.
_REASONS = {
    "outside": "sends values far from the others'",
    "malformed": "breaks the protocol",
    "silent": "is silent",
}


class Suspect(msgspec.Struct, frozen=True):
    node: str
    reason: str  # "outside", "malformed" or "silent"
    score: float  # from 0 to 1
    accusers: list[str]

    @property
    def charge(self) -> str:
        return _REASONS[self.reason]


def suspects(info: RunInfo, details: Mapping[str, Detail]) -> list[Suspect]:
    """Most likely first. It takes f+1 accusers, or all who hear the node, so that liars cannot frame it."""
    hearers: dict[str, list[str]] = defaultdict(list)
    for sender, receiver in info.edges:
        hearers[sender].append(receiver)
    found = []
    for node, listeners in hearers.items():
        views = {
            name: details[name].suspicion[node]
            for name in listeners
            if name in details and node in details[name].suspicion
        }
        for reason in _REASONS:
            scores = {name: score for name, view in views.items() if (score := getattr(view, reason)) >= _ACCUSING}
            if len(scores) >= min(info.f + 1, len(listeners)):
                mean = sum(scores.values()) / len(scores)
                found.append(Suspect(node, reason, round(mean, 3), list(scores)))
                break
    order = list(_REASONS)
    return sorted(found, key=lambda s: (order.index(s.reason), -s.score * len(s.accusers) / len(hearers[s.node])))
