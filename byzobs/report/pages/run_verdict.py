"""A run's verdict in words."""

from byzobs.errors import listed
from byzobs.report.pages.model import FILTER_NAMES, Tone, Verdict, number, tolerated, without_verdict
from byzobs.runlog.records import RunInfo
from byzobs.runlog.sentences import run_notes
from byzobs.runlog.summary import Summary
from byzobs.wording import counted

_TONES: dict[str, Tone] = {"tracking": "good", "failed": "bad", "unjudged": "neutral"}
_UNFINISHED = {
    "running": "The run is still going, or its coordinator was killed. It is judged as it stood",
    "interrupted": "The run was interrupted. It is judged as it stood",
}
_MOST_WARNINGS = 5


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
