"""One chart for each distinct MEDAG, shared by the pages of a run and of a check."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from byzobs.errors import listed
from byzobs.report.charts.chart import Chart, Key
from byzobs.report.charts.network import (
    MAX_DRAWN_LINKS,
    MAX_DRAWN_NODES,
    NO_QUORUM,
    REGULAR,
    SOURCE,
    Diagram,
    Link,
    medag_chart,
)
from byzobs.wording import counted

MAX_MEDAGS = 11
MEDAG_LEAD = (
    "A mode is one independent motion of the plant. Its sources measure it, and stand at level 0. Every other "
    "node learns it from parents at lower levels; these links are the mode's MEDAG. "
    "A plain line runs both ways, unless the figure is too crowded for arrows."
)


@dataclass(frozen=True)
class Medag:
    eigenvalue: str
    unstable: bool
    levels: tuple[int | None, ...]  # for each node
    links: tuple[Link, ...]


def base_marks(
    names: Sequence[str], sources: Collection[str], blocked: Collection[str], troubles: Mapping[str, Key]
) -> tuple[Key, ...]:
    return tuple(
        troubles.get(name) or (NO_QUORUM if name in blocked else SOURCE if name in sources else REGULAR)
        for name in names
    )


def medag_charts(
    names: tuple[str, ...], medags: Sequence[Medag], troubles: Mapping[str, Key], most: int
) -> tuple[list[Chart], str]:
    """The charts, with unstable modes that miss a node first, and a sentence on what they leave out."""
    alike: dict[object, list[int]] = {}
    unseen = []
    for mode, medag in enumerate(medags):
        if medag.unstable or 0 in medag.levels:
            alike.setdefault((medag.levels, medag.links, medag.unstable), []).append(mode)
        else:
            unseen.append(mode + 1)
    groups = sorted(alike.values(), key=lambda modes: _rank(medags[modes[0]]))
    charts = []
    for modes in groups[:most]:
        medag = medags[modes[0]]
        placed = list(zip(names, medag.levels, strict=True))
        sources = {name for name, level in placed if level == 0}
        # With no quorum for a stable mode a node keeps its own prediction, which is no trouble.
        blocked = {name for name, level in placed if level is None and medag.unstable}
        links = medag.links if len(medag.links) <= MAX_DRAWN_LINKS else ()
        diagram = Diagram(names, base_marks(names, sources, blocked, troubles), links)
        charts.append(medag_chart(f"medag-mode-{modes[0] + 1}", _title(modes, medags), diagram, medag.levels))
    left_out = f" Stable modes with no source: {listed(unseen, 6)}." if unseen else ""
    if hidden := sum(map(len, groups[most:])):
        left_out += f" Not drawn: {counted(hidden, 'more mode')}."
    return charts, left_out


def too_large(nodes: int) -> str:
    """Why a network is not drawn whole."""
    if nodes > MAX_DRAWN_NODES:
        return f" With more than {MAX_DRAWN_NODES:,} nodes, the levels are counted and not drawn."
    return f" With more than {MAX_DRAWN_LINKS:,} links, only the levels are drawn."


def _rank(medag: Medag) -> tuple[bool, bool]:
    return not medag.unstable, (None in medag.levels) != medag.unstable


def _title(modes: list[int], medags: Sequence[Medag]) -> str:
    first = medags[modes[0]]
    fate = "" if first.unstable else ", stable"
    if len(modes) == 1:
        return f"Mode {modes[0] + 1} (eigenvalue {first.eigenvalue}){fate}"
    if len(modes) == 2:
        second = medags[modes[1]]
        return f"Modes {modes[0] + 1} and {modes[1] + 1} ({first.eigenvalue}; {second.eigenvalue}){fate}"
    return f"Modes {listed((mode + 1 for mode in modes), 6)}{fate}"
