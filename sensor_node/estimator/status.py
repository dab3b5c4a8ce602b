"""From the facts about an estimate to its status and the reason for it."""

from typing import NamedTuple

from byzobs.health import Reason
from byzobs.wire.messages import Status


class Facts(NamedTuple):
    no_quorum: bool = False  # Algorithm 1 has not found 2f+1 neighbours for some unstable mode
    too_few_sensors: bool = False  # with fusion: not even a lie could be noticed
    no_readings: bool = False  # it rests on the node's own sensor, which has stopped
    stale: bool = False  # no newer readings reach it through its neighbours
    disagreement: bool = False  # sensors or neighbours contradict each other, and nothing says who is right
    unexpected: bool = False  # the readings have just done what the model does not allow
    settling: bool = False  # it still has some of its start-up error


_REASONS = (
    Reason.NO_QUORUM,
    Reason.TOO_FEW_SENSORS,
    Reason.NO_READINGS,
    Reason.STALE,
    Reason.DISAGREEMENT,
    Reason.UNEXPECTED_READINGS,
    Reason.SETTLING,
)


def verdict(facts: Facts) -> tuple[Status, Reason]:
    """The first fact that holds gives the reason, so a cause comes before its effects."""
    for holds, reason in zip(facts, _REASONS, strict=True):
        if holds:
            return Status.WAITING if reason == Reason.NO_QUORUM else Status.DEGRADED, reason
    return Status.TRACKING, Reason.NONE
