"""The result of `check`: its facts, as words and as JSON."""

from dataclasses import dataclass
from typing import Any

from byzobs.feasibility.explain import explain
from byzobs.feasibility.facts import CheckFacts, ModeCheck
from byzobs.feasibility.spare import SpareNodes
from byzobs.feasibility.uninformed import UninformedMode


@dataclass(frozen=True)
class CheckResult(CheckFacts):
    """What `byzobs.check` returns. `CheckFacts` describes the fields."""

    def sentences(self) -> list[str]:
        """The verdict, its reasons and the next step, in words. The first is the headline."""
        return explain(self)

    def to_json(self) -> dict[str, Any]:
        """What `byzobs check --json` prints, as plain dicts and lists."""
        cut, smallest = self.cut, self.smallest_cut
        document = {
            "verdict": self.verdict,
            "robustness": self.robustness,
            "cut": cut and {"halves": [list(half) for half in cut.halves], "cut_off": list(cut.cut_off)},
            "f": self.f,
            "adversaries": self.adversaries,
            "largest_f": self.largest_f and dict(vars(self.largest_f)),
            "modes": [_mode_json(mode) for mode in self.modes],
            "critical_sets": [
                {"nodes": list(critical.nodes), "modes": [mode + 1 for mode in critical.modes]}
                for critical in self.critical_sets
            ],
            "smallest_cut": smallest and {"nodes": list(smallest.nodes), "cut_off": list(smallest.cut_off)},
            "cut_short": list(self.cut_short),
            "guaranteed_by": self.guaranteed_by,
            "fusion_guarantee": self.fusion_guarantee and self.fusion_guarantee.to_json(),
            "spare_nodes": self.spare_nodes and _spare_json(self.spare_nodes),
            "uninformed_modes": [_uninformed_json(mode) for mode in self.uninformed],
            "expected_error": None if self.expected_error is None else dict(self.expected_error),
            "warnings": list(self.warnings),
        }
        if loop := self.closed_loop:
            document["closed_loop"] = {"trusted": list(loop.owners), "radius": loop.radius, "stable": loop.stable}
        return document if self.fusion is None else document | {"fusion": dict(self.fusion)}


def _spare_json(spare: SpareNodes) -> dict[str, Any]:
    return {
        "count": spare.count,
        "exact": spare.exact,
        "breaking_set": list(spare.breaking_set),
        "cut_off": list(spare.cut_off),
        "matter_most": list(spare.matter_most),
        "complete": spare.complete,
    }


def _uninformed_json(mode: UninformedMode) -> dict[str, Any]:
    return {
        "mode": mode.mode + 1,
        "nodes": list(mode.nodes),
        "settling_steps": mode.settling_steps,
        "slow": mode.slow,
        "noise_driven": mode.noise_driven,
    }


def _mode_json(mode: ModeCheck) -> dict[str, Any]:
    return {
        "eigenvalue": [mode.eigenvalue.real, mode.eigenvalue.imag],
        "unstable": mode.unstable,
        "sources": list(mode.sources),
        "robustness": mode.robustness,
        "levels": [list(level) for level in mode.levels],
        "blocked": list(mode.blocked),
        "at_risk": list(mode.at_risk),
    }
