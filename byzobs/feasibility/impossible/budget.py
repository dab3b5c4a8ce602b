"""How long the searches may go on. Each one says so when it stops early."""

from dataclasses import dataclass, field
from time import monotonic

DEFAULT_BUDGET_S = 10.0
_RANK_TESTS_PER_S = 1_000
_LINK_VISITS_PER_S = 200_000
_PROGRAM_LINKS_PER_S = 10_000


@dataclass
class Budget:
    """Counts of work, which make an answer repeatable, and a clock for work that cannot be counted."""

    seconds: float
    rank_tests: float = field(init=False)
    link_visits: float = field(init=False)
    program_links: float = field(init=False)  # the largest integer program that is worth starting
    _deadline_s: float = field(init=False)

    def __post_init__(self) -> None:
        self.rank_tests = _RANK_TESTS_PER_S * self.seconds
        self.link_visits = _LINK_VISITS_PER_S * self.seconds
        self.program_links = _PROGRAM_LINKS_PER_S * self.seconds
        self._deadline_s = monotonic() + self.seconds

    @property
    def left_s(self) -> float:
        return max(0.0, self._deadline_s - monotonic())
