"""A run's verdict in words, once it has ended and while it goes."""

import time
from collections import Counter
from dataclasses import replace

from byzobs.errors import listed
from byzobs.feasibility.explain import counted, nodes_text
from byzobs.report.pages.model import FILTER_NAMES, Tone, Verdict, number, tolerated, without_verdict
from byzobs.runlog.reader import RunLog
from byzobs.runlog.records import Row, RunInfo
from byzobs.runlog.sentences import run_notes
from byzobs.runlog.summary import Summary

_TONES: dict[str, Tone] = {"tracking": "good", "failed": "bad", "unjudged": "neutral"}
_UNFINISHED = {
    "running": "The run is still going, or its coordinator was killed. It is judged as it stood",
    "interrupted": "The run was interrupted. It is judged as it stood",
}
_MOST_NODES = 120
_MOST_WARNINGS = 5
_STALLED_AFTER_S = 15.0


def run_verdict(info: RunInfo, summary: Summary, about: str = "") -> Verdict:
    notes = []
    if summary.ended in _UNFINISHED:
        notes.append(f"{_UNFINISHED[summary.ended]} at step {summary.steps:,}.")
    if summary.gaps:
        notes.append(f"The log has no steps {listed(f'{first} to {last}' for first, last in summary.gaps)}.")
    notes += run_notes(summary)
    notes += [f"Warning: {warning}" for warning in summary.warnings[:_MOST_WARNINGS]]
    if len(summary.warnings) > _MOST_WARNINGS:
        notes.append(f"The run gave {counted(len(summary.warnings) - _MOST_WARNINGS, 'more warning')}.")
    word, sentence = summary.verdict.capitalize(), without_verdict(summary.message)
    return Verdict(word, _TONES[summary.verdict], sentence, about, run_facts(info, summary), notes=notes)


def live_verdict(log: RunLog, summary: Summary, last: Row | None) -> Verdict:
    """A tolerance is for the last step, so a run that still goes is described and not judged."""
    info = log.info
    about = f"{info.name} · {log.path.name}" if info.name else log.path.name
    if summary.ended != "running":
        final = run_verdict(info, summary, about)
        return replace(final, nodes=_statuses(summary))
    if last is None:
        return Verdict("Starting", "neutral", "The run is waiting for its processes.", about)
    sentence, all_well = _state_of_nodes(summary)
    word = "Running"
    tone: Tone = "neutral" if all_well else "caution"
    if (silence_s := time.time() - last.time) > _STALLED_AFTER_S + 3 * info.period_s:
        word, tone = "Stalled", "caution"
        sentence = f"No step has been logged for {silence_s:,.0f} s. At the last one: {sentence}"
    return Verdict(word, tone, sentence, about, run_facts(info, summary), _statuses(summary))


def _state_of_nodes(summary: Summary) -> tuple[str, bool]:
    regular = [node for node in summary.nodes.values() if node.role == "regular"]
    tracking = Counter(node.status for node in regular)["tracking"]
    troubles = []
    for status in ("down", "degraded", "waiting"):
        if names := [name for name, node in summary.nodes.items() if node.status == status]:
            troubles.append(f" N{nodes_text(names)[1:]} {'is' if len(names) == 1 else 'are'} {status}.")
    return (
        f"{tracking:,} of {counted(len(regular), 'regular node')} report tracking.{''.join(troubles)}",
        not troubles,
    )


def _statuses(summary: Summary) -> list[tuple[str, str]]:
    """Every node; in a large network, only those in trouble."""
    statuses = [(name, node.status) for name, node in summary.nodes.items()]
    if len(statuses) > _MOST_NODES:
        statuses = sorted((pair for pair in statuses if pair[1] != "tracking"), key=lambda pair: pair[1] != "down")
    return statuses[:_MOST_NODES]


def run_facts(info: RunInfo, summary: Summary) -> list[tuple[str, str]]:
    faulty = sum(node.role == "faulty" for node in summary.nodes.values())
    planned = f" of {info.steps:,}" if info.steps not in (None, summary.steps) else ""
    return [
        ("Worst regular error", number(summary.worst_error))
        if info.has_truth
        else ("Farthest from median", number(summary.disagreement)),
        ("Step", f"{summary.steps:,}{planned}"),
        ("Nodes", f"{len(info.nodes):,}" + (f", {faulty:,} faulty" if faulty else "")),
        ("Incidents", f"{len(summary.incidents) + summary.incidents_left_out:,}"),
        tolerated(info.f, info.adversaries),
        ("Filter", FILTER_NAMES.get(info.filter, info.filter) + (" with fusion" if info.fusion else "")),
    ]
