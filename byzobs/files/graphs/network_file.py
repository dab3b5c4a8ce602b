"""What every form of network file is read into."""

from dataclasses import dataclass, field

from byzobs.arrays import Floats, Ints
from byzobs.errors import InputError
from byzobs.limits import MAX_LINKS, MAX_NODES


@dataclass(frozen=True)
class NetworkFile:
    """Link i runs from `names[senders[i]]` to `names[receivers[i]]`. Loops and repeats may be left in."""

    names: list[str]
    senders: Ints
    receivers: Ints
    directed: bool | None = None  # what the file itself declares
    positions: dict[str, tuple[float, float]] = field(default_factory=dict)
    labels: dict[str, list[str]] = field(default_factory=dict)  # by attribute: another name for every node
    measured: tuple[Ints, Ints, Floats] | None = None  # senders, receivers and ratios of all that delivers at all


def from_ratios(
    names: list[str], senders: Ints, receivers: Ints, ratios: Floats, min_delivery: float | None
) -> NetworkFile:
    """The network of the pairs that deliver at least `min_delivery`. With None, all the pairs are links."""
    if min_delivery is None:
        return NetworkFile(names, senders, receivers)
    good = ratios >= min_delivery
    return NetworkFile(names, senders[good], receivers[good], measured=(senders, receivers, ratios))


def check_size(*, nodes: int = 0, links: int = 0) -> None:
    if nodes > MAX_NODES:
        raise InputError(f"the network is past the limit of {MAX_NODES:,} nodes. Take a part of it.")
    if links > MAX_LINKS:
        raise InputError(f"the network is past the limit of {MAX_LINKS:,} links. Take a part of it.")
