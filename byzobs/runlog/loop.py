"""What a run shows of its closed loop: did the plant stay safe, and did the inputs come?"""

from collections.abc import Mapping

import msgspec
import numpy as np

from byzobs.inputs.ledger import HOLD_STEPS
from byzobs.runlog.batch import Batch
from byzobs.runlog.records import RunInfo
from byzobs.wire.messages import Detail, Status
from byzobs.wording import counted


class Safety(msgspec.Struct, frozen=True):
    steps_outside: int = 0
    first: int | None = None  # the step
    state: str | None = None  # the one that left its limits then


class LoopReview(msgspec.Struct):
    outside: Safety = Safety()
    missing: dict[str, tuple[int, int]] = {}  # by owner: the first step with no input, and how many there were

    def add(self, batch: Batch) -> None:
        info = batch.info
        if info.safe and info.has_truth:
            low, high = np.array(list(info.safe.values()), dtype=float).T  # None becomes NaN, which nothing passes
            truth = batch.truth[:, [info.states.index(state) for state in info.safe]]
            if len(found := np.argwhere((truth < low) | (truth > high))):
                before, (row, column) = self.outside, found[0]
                start = before if before.state else Safety(0, int(batch.steps[row]), list(info.safe)[column])
                self.outside = Safety(before.steps_outside + len(set(found[:, 0])), start.first, start.state)
        for owner in info.owners:
            node = info.nodes.index(owner.node)
            silent = np.isnan(batch.inputs(info.input_count)[:, owner.columns[0]]) & batch.reported[:, node]
            if len(steps := batch.steps[silent | (batch.status[:, node] == Status.DOWN)]):
                first, count = self.missing.get(owner.node, (int(steps[0]), 0))
                self.missing[owner.node] = first, count + len(steps)

    def safety(self, info: RunInfo) -> Safety | None:
        return self.outside if info.safe and info.has_truth else None

    def warnings(self, details: Mapping[str, Detail]) -> list[str]:
        found = [
            f"no input came from its owner, node {node}, at {counted(count, 'step')}, first at step {first}. "
            f"A missing input is held for {HOLD_STEPS} steps, and then becomes the fallback if there is one."
            for node, (first, count) in self.missing.items()
        ]
        return found + [
            f"the controller of node {node} failed at {counted(failures, 'step')}, and its fallback was used."
            for node, detail in details.items()
            if (failures := detail.counters.get("controller_failures"))
        ]


def unsafe_message(safety: Safety) -> str:
    return (
        f"Failed: {safety.state} left its safe limits at step {safety.first}, "
        f"and the plant was outside them for {counted(safety.steps_outside, 'step')}."
    )
