"""An owner's side of a live input: from its estimate, its recording or its device to u[k]."""

import logging
import traceback

import numpy as np

from byzobs.arrays import Floats
from byzobs.bundle.specs import NodeSpec
from byzobs.inputs.owners import Law, Owner
from byzobs.limits import MAX_STATE
from byzobs.user_code import load_function
from byzobs.wire.messages import STATUS_NAMES, Status
from sensor_node.estimator.voter import Voter


class Controller:
    """`input` is the latest u, or None if it is not known."""

    def __init__(self, spec: NodeSpec, owner: Owner, law: Law) -> None:
        self._owner, self.law, self._recording = owner, law, spec.recorded_input
        self._function = load_function(law.controller, "controller") if law.controller else None
        self._gain, self._rest = None if law.K is None else np.array(law.K), np.array(law.rest)
        self._setpoint = np.array(law.setpoint or ())
        self._fallback = self._rest if owner.fallback is None else np.array(owner.fallback)
        self.input: Floats | None = None
        self.failures = 0
        self._step = -1

    @property
    def looks_ahead(self) -> bool:
        """Whether u[k] is known as soon as step k−1 ends."""
        return self.law.computed or self._recording is not None

    def decide(self, node: Voter) -> None:
        """Find u for the step that the node has reached. The user's function is called once per step."""
        if node.step == self._step or not self.looks_ahead:
            return
        self._step = node.step
        if self._recording is not None:
            self.measured(self._recording.held_row(node.step))
        elif node.status != Status.TRACKING and self._owner.fallback is not None:
            self.measured(self._fallback)
        else:
            self.measured(self._computed(node))

    def measured(self, values: Floats) -> None:
        if not np.abs(values).max() < MAX_STATE:
            self.input = None
        else:
            self.input = values if self._owner.range is None else np.clip(values, *self._owner.range)

    def _computed(self, node: Voter) -> Floats:
        try:
            if self._function:
                bound = None if node.bound is None else node.bound.copy()
                given = self._function(node.step, node.estimate.copy(), bound, STATUS_NAMES[node.status])
                values = np.array(given, dtype=float).ravel()
            else:
                assert self._gain is not None
                given = values = self._rest - self._gain @ (node.estimate - self._setpoint)
            if len(values) == len(self._rest) and np.abs(values).max() < MAX_STATE:
                return values
            trouble = f"returned {str(given)[:80]}, where {len(self._rest)} finite numbers are needed"
        except KeyboardInterrupt:
            raise
        except BaseException as error:  # a user's function may raise anything
            trouble = f"raised {traceback.format_exception_only(error)[-1].strip()[:200]}"
        self.failures += 1
        if self.failures == 1:
            logging.getLogger("byzobs").warning(
                "step %d: the controller of node %s %s. Whenever it fails, the input is %s.",
                node.step,
                self._owner.node,
                trouble,
                self._fallback.tolist(),
            )
        return self._fallback
