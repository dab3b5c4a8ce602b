"""The `blame` rule: no incident names a sound probe or an honest node."""

from collections.abc import Sequence

from byzobs.feasibility.wear import within_f
from byzobs.runlog.campaigns import Violation
from byzobs.runlog.findings import FindingStore
from byzobs.runlog.header import run_info
from byzobs.runlog.incidents import merge_findings
from byzobs.runlog.records import Row
from byzobs.scenario.model import Scenario
from byzobs_lab.chaos.useful_rule import misleads
from sensor_node.actor import Actor


class BlameRule:
    """Gathers the findings as a run's recorder does, so it judges the incidents that a user would see."""

    def __init__(self, scenario: Scenario, actors: Sequence[Actor]) -> None:
        self._scenario, self._actors, self._info = scenario, actors, run_info(scenario)
        self._findings = FindingStore(self._info)
        self._revisions = [-1] * len(actors)

    def watch(self, row: Row) -> None:
        """Call this after every step. A node that is killed forgets its findings."""
        self._findings.note_absences(row)
        for number, actor in enumerate(self._actors):
            if actor.lfre.revision != self._revisions[number]:
                self._revisions[number] = actor.lfre.revision
                self._findings.hear(actor.spec.name, actor.node.detail().findings)

    def finish(self, last: Row) -> Violation | None:
        # A recording may hold real faults, and more than f faulty nodes can outvote a sound one.
        if not (self._scenario.has_truth and within_f(self._scenario)):
            return None
        for actor in self._actors:
            self._findings.hear(actor.spec.name, actor.node.detail().findings)
        for incident in merge_findings(self._info, self._findings.as_of(last)):
            # `down` blames nobody: a lost link looks the same.
            if incident.kind != "down" and not any(
                incident.node in fault.nodes and (misleads(fault) or fault.kind == incident.kind)
                for fault in self._scenario.faults
            ):
                return Violation(
                    "blame",
                    f"node {incident.node} had no such fault, but was named as '{incident.kind}' "
                    f"from step {incident.first} to {incident.last}",
                )
        return None
