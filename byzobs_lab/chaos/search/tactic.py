"""The choices that make up an attack, and how to draw or change them at random."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from random import Random
from typing import Any, NamedTuple

from byzobs.errors import listed
from byzobs.scenario.model import Scenario
from byzobs.wire.freshness import MAX_WIDENING
from byzobs_lab.chaos.mixes import fallible, fault_load

AIMS = {
    "apart": "away from the other nodes at its hop",
    "outward": "further the way in which it is already wrong",
    "state": "the way in which all modes add up in one state",
    "pattern": "in a direction of its own",
}
_LARGEST_SIZE = 1e6  # in deviations of the honest error
_LONGEST_PERIOD_STEPS = 64
_MOST_CANDIDATES = 200


class Claim(NamedTuple):
    """A false number for a listener at hop h, k steps after the start: first + slope·h + curve·h² + drift·k."""

    first: float = 0.0
    slope: float = 0.0
    curve: float = 0.0
    drift: float = 0.0


_SWEPT_CLAIMS = [Claim(**{term: size}) for term in ("slope", "curve", "drift") for size in (1 / 16, 1 / 4)]
_SWEPT_CLAIMS += [Claim(first) for first in (2, 6, MAX_WIDENING)]


class Bursts(NamedTuple):
    """A listener at hop h is lied to while (step − phase − h·lag) mod period < length."""

    period: int
    length: int
    phase: int
    lag: int


@dataclass(frozen=True)
class Tactic:
    liars: tuple[str, ...]
    start: int = 0
    size: float = 0.0  # of the push, in deviations of the honest error; 0 sends true values
    aim: str = "apart"
    hidden: bool = False  # keep each lie within the range of the listener's honest parents
    state: int = 0  # for the aim "state"
    pattern: int = 0  # the seed of the aim "pattern"
    flipped: frozenset[str] = frozenset()  # these listeners are pushed the opposite way
    spared: frozenset[str] = frozenset()  # these are told the truth
    mode: int | None = None  # the only one that is lied about
    bursts: Bursts | None = None
    silent: bool = False  # between the bursts, and to those that are spared
    levels: Claim | None = None
    ages: Claim | None = None
    widenings: Claim | None = None

    def describe(self) -> str:
        parts = [f"From step {self.start}, the liars are: {listed(self.liars, 8)}"]
        if self.size:
            how_far = "within the honest range" if self.hidden else f"by {self.size:.3g} deviations"
            parts.append(f"They push each listener {AIMS[self.aim]}, {how_far}")
        claims = {"levels": self.levels, "ages": self.ages, "widenings": self.widenings}
        if false := [name for name, claim in claims.items() if claim]:
            parts.append(f"They claim false {listed(false)}")
        if self.bursts:
            others = "are silent" if self.silent else "tell the truth"
            parts.append(f"They lie at {self.bursts.length} of {self.bursts.period} steps, and else {others}")
        return ". ".join(parts) + "."


class Tactics:
    """Draws tactics whose liars stay within f."""

    def __init__(self, scenario: Scenario, first_step: int, rng: Random) -> None:
        self._scenario, self._first_step, self._rng = scenario, first_step, rng
        steps, basis = scenario.run.steps or 0, scenario.basis
        self._draws: dict[str, Callable[[], Any]] = {
            "liars": self._liars,
            "start": lambda: first_step + rng.choice([0, rng.randint(0, steps // 2)]),
            "size": lambda: rng.choice([_LARGEST_SIZE ** rng.random(), 10 ** rng.uniform(-0.5, 1.5)]),
            "aim": lambda: rng.choice(list(AIMS)),
            "hidden": lambda: rng.random() < 0.4,
            "state": lambda: rng.randrange(basis.states),
            "pattern": lambda: rng.getrandbits(32),
            "mode": lambda: rng.randrange(len(basis.modes)) if rng.random() < 0.1 else None,
            "bursts": lambda: self._bursts() if rng.random() < 0.5 else None,
            "silent": lambda: rng.random() < 0.15,
            "levels": lambda: rng.choice([None, None, Claim(), self._claim(steps)]),
            "ages": lambda: rng.choice([None, Claim(), Claim(), self._claim(steps)]),
            "widenings": lambda: self._claim(MAX_WIDENING) if rng.random() < 0.8 else None,
        }

    def openings(self) -> list[Tactic]:
        """A coarse sweep by the node that most others hear: each aim, and each shape of a false widening."""
        plain = Tactic((self._by_reach(luck=0)[0],), self._first_step)
        pushes = [replace(plain, aim=aim, size=_LARGEST_SIZE) for aim in AIMS]
        hidden = [replace(push, hidden=True) for push in pushes]
        return [*pushes, *(replace(plain, ages=Claim(), widenings=claim) for claim in _SWEPT_CLAIMS), *hidden]

    def fresh(self) -> Tactic:
        """False values, false claims, or both. One kind alone is harder to notice."""
        tactic, kind = Tactic(**{name: draw() for name, draw in self._draws.items()}), self._rng.random()
        if kind < 0.5:
            return replace(tactic, levels=None, ages=None, widenings=None)
        return replace(tactic, size=0.0) if kind < 0.85 else tactic

    def changed(self, tactic: Tactic) -> Tactic:
        """One to three choices are nudged or drawn anew."""
        rng, changed = self._rng, tactic
        while changed == tactic:
            for _ in range(rng.randint(1, 3)):
                nudges = self._nudges(changed)
                name = rng.choice(list(self._draws))
                change = rng.choice(nudges) if rng.random() < 0.5 else {name: self._draws[name]()}
                changed = replace(changed, **change)
        return changed

    def _nudges(self, tactic: Tactic) -> list[dict[str, Any]]:
        rng, network = self._rng, self._scenario.network
        nudges: list[dict[str, Any]] = [{"size": min(tactic.size * 3 ** rng.gauss(0, 1), _LARGEST_SIZE)}]
        if listeners := network.out_neighbours(rng.choice(tactic.liars)):
            some = set(rng.sample(listeners, max(1, round(len(listeners) ** rng.random() / 2))))
            nudges += [{"flipped": tactic.flipped ^ some}, {"spared": tactic.spared ^ some}]
        for name in ("levels", "ages", "widenings"):
            if claim := getattr(tactic, name):
                nudges.append({name: Claim(*(part * 1.5 ** rng.gauss(0, 1) for part in claim))})
                nudges.append({name: claim._replace(first=claim.first + rng.choice([-1, 1]))})
                nudges.append({name: Claim(*map(max, claim, self._claim(MAX_WIDENING)))})
        if tactic.bursts:
            name = rng.choice(Bursts._fields)
            moved = max(int(name in ("period", "length")), getattr(tactic.bursts, name) + rng.choice([-1, 1]))
            nudges.append({"bursts": tactic.bursts._replace(**{name: moved})})
        return nudges

    def _liars(self) -> tuple[str, ...]:
        """One node, or as many as f allows. Those with the most listeners tend to come first."""
        rng, network = self._rng, self._scenario.network
        first, *others = self._by_reach(luck=rng.choice([0.01, 0.01, 3]))[:_MOST_CANDIDATES]
        liars = [first]
        for node in others if rng.random() < 0.6 else ():
            # Each liar must be heard by an honest node, or else all nodes could lie, and none be judged.
            heard = all(set(network.out_neighbours(liar)) - {*liars, node} for liar in (*liars, node))
            if heard and fault_load(self._scenario, {*liars, node}) <= self._scenario.f:
                liars.append(node)
        return tuple(liars)

    def _by_reach(self, luck: float) -> list[str]:
        network, rng = self._scenario.network, self._rng
        return sorted(
            fallible(self._scenario, network.names),
            key=lambda node: -len(network.out_neighbours(node)) * (1 + luck * rng.random()),
        )

    def _bursts(self) -> Bursts:
        rng = self._rng
        period = rng.choice([2 ** rng.randint(1, 5), rng.randint(2, _LONGEST_PERIOD_STEPS)])
        return Bursts(period, rng.randint(1, period - 1), rng.randrange(period), rng.choice([0, 1, 1, 1, 2]))

    def _claim(self, largest: int) -> Claim:
        """Most have one term. `largest` limits the constant one."""
        rng = self._rng
        first = rng.choice([rng.randint(0, 8), (largest + 1) ** rng.random()])
        terms = Claim(first, 2 ** rng.uniform(-4, 2), 2 ** rng.uniform(-6, 0), 2 ** rng.uniform(-5, 1))
        return Claim(**{name: getattr(terms, name) for name in rng.sample(Claim._fields, rng.choice([1, 1, 2]))})
