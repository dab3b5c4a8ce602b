"""Judges a run from its last step."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence

import msgspec
import numpy as np

from byzobs.arrays import Floats, norms, relative_errors
from byzobs.errors import listed
from byzobs.faults import faulty_nodes
from byzobs.runlog.records import Row, RunInfo, Timing
from byzobs.runlog.suspects import Suspect, suspects
from byzobs.wire.messages import STATUS_NAMES, Detail, Status

_OVERSHOOT = 30.0  # how far above a plain exponential a settling error can lie


class ModeSummary(msgspec.Struct, frozen=True):
    level: int | None
    parents: list[str]


class NodeSummary(msgspec.Struct, frozen=True):
    role: str
    pid: int | None
    status: str
    estimate: list[float] | None
    relative_error: float | None
    disagreement: float | None  # distance from the regular nodes' median
    modes: list[ModeSummary]
    missed_ticks: int
    counters: dict[str, int]


class Summary(msgspec.Struct, frozen=True):
    """What `run`, `simulate` and `coordinate` print with --json."""

    verdict: str
    message: str
    steps: int
    steps_per_second: float
    startup_seconds: float
    nodes: dict[str, NodeSummary]
    worst_error: float | None  # among the regular nodes
    disagreement: float | None  # likewise
    suspects: list[Suspect]
    ended: str  # "finished", "overflow", "interrupted" or "running"
    gaps: list[tuple[int, int]]
    warnings: list[str]
    log: str | None


def summarise(
    info: RunInfo,
    last: Row | None,
    details: Mapping[str, Detail],
    timing: Timing,
    ended: str,
    gaps: Sequence[tuple[int, int]] = (),
    log: str | None = None,
) -> Summary:
    if last is None:
        nothing = np.full((len(info.nodes), len(info.states)), np.nan).tobytes()
        nodes = _nodes(info, Row(0, 0.0, b"", bytes([Status.DOWN] * len(info.nodes)), nothing), details, timing)
        verdict, message = "unjudged", "No step was logged."
    else:
        nodes = _nodes(info, last, details, timing)
        verdict, message = _judge(info, last.step, nodes, details)
    if ended == "overflow":
        message += " The run ended there, because the unstable plant's state was about to overflow float64."
    regular = [node for node in nodes.values() if node.role == "regular" and node.status != "down"]
    return Summary(
        verdict=verdict,
        message=message,
        steps=last.step if last else 0,
        steps_per_second=timing.steps_per_second,
        startup_seconds=timing.startup_seconds,
        nodes=nodes,
        worst_error=_largest([node.relative_error for node in regular]),
        disagreement=_largest([node.disagreement for node in regular]),
        suspects=suspects(info, details),
        ended=ended,
        gaps=list(gaps),
        warnings=info.warnings,
        log=log,
    )


def _largest(values: list[float | None]) -> float | None:
    return max((math.inf if math.isnan(value) else value for value in values if value is not None), default=None)


def _faulty(info: RunInfo, last: Row) -> set[str]:
    """A node that died unscheduled counts as one more fault, as long as all the faults stay within f."""
    scheduled = faulty_nodes(info.faults, last.step)
    both = scheduled | {
        node for node, status in zip(info.nodes, last.status, strict=True) if status == Status.DOWN
    }
    heard = Counter(receiver for sender, receiver in info.edges if sender in both and receiver not in both)
    most = len(both) if info.adversaries == "total" else max(heard.values(), default=0)
    return both if most <= info.f and len(both) < len(info.nodes) else scheduled


def _nodes(info: RunInfo, last: Row, details: Mapping[str, Detail], timing: Timing) -> dict[str, NodeSummary]:
    faulty, truth, estimates = _faulty(info, last), last.true_state(), last.estimate_rows()
    up = np.frombuffer(last.status, np.uint8) != Status.DOWN
    errors = None if truth is None else relative_errors(estimates, truth)
    distances = _from_median(estimates, estimates[up & [node not in faulty for node in info.nodes]])
    unknown = Detail([None] * len(info.modes), [[] for _ in info.modes], [])
    nodes = {}
    for index, node in enumerate(info.nodes):
        detail = details.get(node, unknown)
        nodes[node] = NodeSummary(
            role="faulty" if node in faulty else "regular",
            pid=detail.pid or None,
            status=STATUS_NAMES[last.status[index]],
            estimate=estimates[index].tolist() if up[index] else None,
            relative_error=float(errors[index]) if up[index] and errors is not None else None,
            disagreement=float(distances[index]) if up[index] and distances is not None else None,
            modes=[ModeSummary(*mode) for mode in zip(detail.levels, detail.parents, strict=True)],
            missed_ticks=timing.missed_ticks.get(node, 0),
            counters=detail.counters,
        )
    return nodes


def _from_median(estimates: Floats, trusted: Floats) -> Floats | None:
    with np.errstate(all="ignore"):
        return norms(estimates - np.median(trusted, axis=0)) if len(trusted) else None


def _named(nodes: Sequence[str]) -> str:
    return f"node {nodes[0]}" if len(nodes) == 1 else f"nodes {listed(nodes)}"


def _judge(
    info: RunInfo, step: int, nodes: Mapping[str, NodeSummary], details: Mapping[str, Detail]
) -> tuple[str, str]:
    regular = {name: node for name, node in nodes.items() if node.role == "regular"}
    if not regular:
        return "unjudged", "Every node is faulty, so there is nobody to judge."
    if down := [name for name, node in regular.items() if node.status == "down"]:
        return (
            "failed",
            f"Failed: {_named(down)} did not report at step {step}, and that is more faults than f allows.",
        )
    if waiting := [name for name, node in regular.items() if node.status == "waiting"]:
        return "failed", _no_quorum(info, waiting, details)
    others = [name for name in nodes if name not in regular]
    despite = f", despite faulty {_named(others)}" if others else ""
    worst = _largest([node.relative_error for node in regular.values()])
    if worst is None:
        apart = _largest([node.disagreement for node in regular.values()])
        farthest = max(regular, key=lambda name: regular[name].disagreement or 0.0)
        return "unjudged", (
            f"Unjudged: there is no true state to compare with; at step {step} the regular nodes "
            f"agree to within {apart:.3g} of their median, from which node {farthest} is farthest."
        )
    if info.tolerance is None:
        return "unjudged", (
            f"Unjudged: with noise there is no default tolerance; the worst relative error at step {step} "
            f"is {worst:.3g}{despite}."
        )
    astray = [name for name, node in regular.items() if not (node.relative_error or 0.0) <= info.tolerance]
    if astray:
        return "failed", (
            f"Failed: {_named(astray)} ended beyond the tolerance of {info.tolerance:g} at step {step}, "
            f"with a relative error of up to {worst:.3g}.{_if_still_settling(info, step, worst)}"
        )
    return "tracking", (
        f"Tracking: every regular node is within {info.tolerance:g} of the true state at step {step}{despite}."
    )


def _if_still_settling(info: RunInfo, step: int, error: float) -> str:
    """A hint, where the error is no more than the slowest observer's start would leave."""
    decay = info.slowest_decay
    if not (info.tolerance and 0 < decay < 1 and error < _OVERSHOOT * decay**step):
        return ""
    needed = step + math.ceil(math.log(info.tolerance / error) / math.log(decay))
    return (
        f" The estimates may only be settling: the slowest keeps {decay:.6g} of its error each step. "
        f"Raise steps under [run] past {needed:,}, or give a faster gain."
    )


def _no_quorum(info: RunInfo, waiting: list[str], details: Mapping[str, Detail]) -> str:
    clauses = []
    for index, mode in enumerate(info.modes):
        lacking = [name for name in waiting if name in details and details[name].levels[index] is None]
        if mode.unstable and lacking:
            most = max(details[name].announced[index] for name in lacking)
            clauses.append(
                f"for mode {index + 1} (eigenvalue {mode.eigenvalue_text}) at {_named(lacking)}, with at most "
                f"{most} of the {2 * info.f + 1} informed neighbours needed"
            )
    where = "; ".join(clauses[:6]) + ("; and more" if len(clauses) > 6 else "") or f"at {_named(waiting)}"
    return f"Failed: no quorum {where}."
