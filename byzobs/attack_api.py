"""Attacks that users write themselves: what they are given, and how they are found."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from byzobs.arrays import Floats


@dataclass(frozen=True, eq=False)
class AttackView:
    """What a liar knows at one step. Vectors are in the plant's coordinates.

    An attack takes this and returns the estimate to send: a vector for everyone, a dict with a
    vector for each neighbour that should hear one, or None to send nothing. A `Lie` in place
    of a vector can also set the levels and ages that are announced, and the readings that are relayed.

    >>> def mirror(view):
    ...     return {neighbour: -view.estimate for neighbour in view.neighbours}
    """

    step: int
    node: str
    neighbours: tuple[str, ...]  # who hears this node
    estimate: Floats  # what an honest node would send
    truth: Floats | None  # None with a recording or real sensors
    value: Floats | None  # the fault's `value`
    rng: np.random.Generator  # seeded by the run's seed and the step, so colluding liars draw alike
    # With fusion, what an honest node would relay of each fused sensor, its own included: one row for each
    # of the last `lag` steps, ending with step − 1, and one column per channel. NaN has not arrived.
    readings: Mapping[str, Floats] = field(default_factory=dict)
    # What an honest node would announce, with one entry per mode.
    levels: tuple[int | None, ...] = ()  # None while it waits for a quorum
    ages: tuple[int | None, ...] = ()  # steps since the readings behind the estimate; None while it is unsettled
    widenings: tuple[int, ...] = ()  # how much more uncertain it is than its age implies, plus 128 if surprised


@dataclass(frozen=True, eq=False)
class Lie:
    """An attack's answer that can alter more than the estimate. A part left at None is sent honestly.

    `levels`, `ages` and `widenings` take one whole number for all modes, or a list with one entry per mode
    as in `AttackView`.

    >>> def pose_as_a_fresh_source(view):
    ...     return Lie(estimate=view.estimate + 5, levels=0, ages=0)

    >>> def withhold_own(view):
    ...     return Lie(readings={**view.readings, view.node: None})
    """

    estimate: Any = None
    readings: Mapping[Any, Any] | None = None  # as in AttackView; a sensor left out or None is withheld
    levels: Any = None
    ages: Any = None
    widenings: Any = None
    filtered: Any = None  # for the vote. By default, a lie about the estimate is told there too
    filtered_bound: Any = None


Attack = Callable[[AttackView], Any]
