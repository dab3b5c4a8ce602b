"""What `check` finds: the verdict, with a witness for each part of it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from byzobs.feasibility.impossible.cuts import PairCut
from byzobs.feasibility.impossible.search import CriticalSet, SmallestCut
from byzobs.feasibility.loop import ClosedLoop
from byzobs.feasibility.spare import SpareNodes
from byzobs.feasibility.uninformed import UninformedMode
from byzobs.fusion.guarantee import FusionGuarantee

Verdict = Literal["guaranteed", "honest-setup", "impossible", "unknown"]


@dataclass(frozen=True)
class ModeCheck:
    """One mode. Only those that are unstable, and that some node must learn from others, decide."""

    name: str  # such as "mode 1 (eigenvalue 1.2)"
    eigenvalue: complex
    unstable: bool
    states: tuple[str, ...]  # those that it moves most
    sources: tuple[str, ...]
    robustness: int | None  # None: every node is a source
    levels: tuple[tuple[str, ...], ...]  # of the MEDAG at 2f+1, starting with the sources
    blocked: tuple[str, ...]  # never reached at 2f+1
    at_risk: tuple[str, ...]  # never reached at 3f+1

    @property
    def decides(self) -> bool:
        return self.unstable and self.robustness is not None


@dataclass(frozen=True)
class LargestF:
    """The most liars under each promise. None: not even f = 0."""

    guaranteed: int | None
    honest_setup: int | None
    any_algorithm: int | None  # an upper bound: no algorithm tolerates more


@dataclass(frozen=True)
class CheckFacts:
    """Nodes are given by id, in natural order. Modes are indexes into `modes`; JSON counts them from 1."""

    verdict: Verdict
    robustness: int | None  # None: no unstable mode must be shared
    cut: PairCut | None  # the witness of `impossible`
    f: int
    adversaries: str
    largest_f: LargestF | None  # None: any f
    modes: tuple[ModeCheck, ...]
    critical_sets: tuple[CriticalSet, ...]
    smallest_cut: SmallestCut | None
    cut_short: tuple[str, ...]  # the searches that stopped at the budget
    budget_s: float
    fusion: Mapping[str, Any] | None = None  # what fusion costs, where it is on
    guaranteed_by: Literal["lfre", "fusion"] | None = None
    fusion_guarantee: FusionGuarantee | None = None  # decided where LFRE alone has no guarantee
    healing: bool = True
    spare_nodes: SpareNodes | None = None  # with healing, where LFRE guarantees a mode that must be shared
    uninformed: tuple[UninformedMode, ...] = ()  # slow or noise-driven stable modes that some node cannot learn
    fusion_would_inform: bool = False
    expected_error: Mapping[str, float | None] | None = None  # by node, with noise. None: it has no bound
    warnings: tuple[str, ...] = ()
    closed_loop: ClosedLoop | None = None  # with [[input]] tables

    @property
    def safe(self) -> bool:
        return self.verdict in ("guaranteed", "honest-setup")
