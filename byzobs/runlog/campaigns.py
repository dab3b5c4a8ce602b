"""The stored result of `byzobs chaos`."""

from pathlib import Path

import msgspec

from byzobs.errors import InputError
from byzobs.faults import Fault

CHAOS_VERSION = 2
_MAX_BYTES = 256 * 2**20
_GOAL_NAMES = {"error": "error ÷ bound", "width": "bound ÷ bound with no liar", "degraded": "share not tracking"}


class Violation(msgspec.Struct, frozen=True):
    rule: str  # "convergence", "range", "bound", "useful", "blame", "safe" or "sockets"
    text: str


class Campaign(msgspec.Struct, frozen=True):
    number: int
    faults: tuple[Fault, ...]
    load: int  # of the nodes that count against f: the most that one regular node hears, or under "total" all
    worst_error: float | None  # among the regular nodes at the last step; None with no true state, or on overflow
    violations: list[Violation]
    replay: str | None = None  # the scenario file that replays a failure
    worn: int = 0  # dead nodes and dead probes that healing keeps from counting against f
    degraded: int | None = None  # how many regular nodes ended as `degraded`; None in version 1
    in_bounds: float | None = None  # the largest error ÷ bound of a regular node that said `tracking`
    width: float | None = None  # the largest ratio of a bound to the one without the liars


class Outcome(msgspec.Struct, frozen=True):
    worst_error: float | None
    held: bool


class AttackRow(msgspec.Struct, frozen=True):
    """One attack by one node, against each filter."""

    kind: str
    node: str
    lfre: Outcome
    mean: Outcome


class Load(msgspec.Struct, frozen=True):
    load: int
    campaigns: int
    broken: int


class FoundAttack(msgspec.Struct, frozen=True):
    """The best attack of a search, for one goal."""

    goal: str  # "error", "width" or "degraded"
    figure: float | None  # error ÷ bound, bound ÷ the one with no liar, or a share of the steps; None if infinite
    limit: float | None
    broken: bool
    text: str
    trial: int
    liars: tuple[str, ...]
    tactic: str
    replay: str  # the scenario file that holds it

    def cells(self) -> tuple[str, str, str, str]:
        """The goal, the figure, the limit and the outcome, for a table."""
        figure = "inf" if self.figure is None else f"{self.figure:.3g}"
        limit = "–" if self.limit is None else f"{self.limit:g}"
        return _GOAL_NAMES.get(self.goal, self.goal), figure, limit, "BREAKS" if self.broken else "holds"


class SearchResult(msgspec.Struct, frozen=True):
    trials: int
    honest_error: float | None  # the worst error ÷ bound with no liar
    found: list[FoundAttack]  # a goal is left out if no trial scored above 0


class ChaosResult(msgspec.Struct, frozen=True):
    version: int
    verdict: str  # "held", or "violated" if a campaign within f broke a rule
    message: str
    name: str
    f: int
    filter: str
    seed: int
    over_sockets: bool
    steps: int  # of each campaign
    tolerance: float | None
    loads: list[Load]
    attacks: list[AttackRow]
    campaigns: list[Campaign]
    healing: bool = False  # version 1 had none
    search: SearchResult | None = None  # with --search, which runs no campaigns


def read_chaos_result(path: Path) -> ChaosResult:
    try:
        if path.stat().st_size > _MAX_BYTES:
            raise ValueError("it is too large")
        result = msgspec.json.decode(path.read_bytes(), type=ChaosResult)
    except (OSError, ValueError, RecursionError, msgspec.MsgspecError) as error:
        raise InputError(f"{path}: not a result of `byzobs chaos` ({error}). Name its result.json.") from None
    if result.version > CHAOS_VERSION:
        raise InputError(f"{path}: result format {result.version} is newer than this byzobs. Upgrade byzobs.")
    return result
