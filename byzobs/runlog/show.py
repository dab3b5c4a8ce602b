"""A run's summary for a person."""

import sys
from typing import NoReturn

from byzobs.errors import listed
from byzobs.runlog.summary import NodeSummary, Summary
from byzobs.terminal import plain, print_json, print_table

_MOST_ROWS = 60
_MOST_MODES = 4


def conclude(summary: Summary, as_json: bool, interrupted_code: int = 130) -> NoReturn:
    """Print a run's summary, and exit with the code of its verdict."""
    show_summary(summary, stderr=as_json)
    if as_json:
        print_json(summary)
    sys.exit(interrupted_code if summary.ended == "interrupted" else 1 if summary.verdict == "failed" else 0)


def show_summary(summary: Summary, *, stderr: bool = False) -> None:
    """A table of the nodes, any notes, and last the verdict."""
    judged = summary.worst_error is not None
    shown = _noteworthy(summary)
    header = ("node", "role", "status", "level", "parents", "error" if judged else "off median")
    rows = [
        (
            name,
            node.role,
            node.status,
            _levels(node),
            _parents(node),
            _number(node.relative_error if judged else node.disagreement),
        )
        for name, node in summary.nodes.items()
        if name in shown
    ]
    print_table(header, rows, stderr=stderr)
    for line in ("", *_notes(summary, len(summary.nodes) - len(shown)), summary.message):
        print(plain(line), file=sys.stderr if stderr else sys.stdout)


def _noteworthy(summary: Summary) -> set[str]:
    def interest(name: str) -> tuple[bool, bool, float]:
        node = summary.nodes[name]
        return node.status != "tracking", node.role == "faulty", node.relative_error or node.disagreement or 0.0

    return set(sorted(summary.nodes, key=interest, reverse=True)[:_MOST_ROWS])


def _number(value: float | None) -> str:
    return "-" if value is None else f"{value:.2e}"


def _levels(node: NodeSummary) -> str:
    levels = [mode.level for mode in node.modes]
    if len(levels) <= _MOST_MODES:
        return " ".join("-" if level is None else str(level) for level in levels)
    known = [level for level in levels if level is not None]
    if not known:
        return "-"
    span = str(known[0]) if min(known) == max(known) else f"{min(known)} to {max(known)}"
    return span if len(known) == len(levels) else f"{span} ({len(known)} of {len(levels)} modes)"


def _parents(node: NodeSummary) -> str:
    distinct = list(dict.fromkeys(listed(mode.parents, 8) for mode in node.modes if mode.parents))
    return " | ".join(distinct[:_MOST_MODES]) + (" | …" if len(distinct) > _MOST_MODES else "") or "-"


def _notes(summary: Summary, hidden_nodes: int) -> list[str]:
    notes = [f"{hidden_nodes:,} more nodes, with smaller errors, are in --json."] if hidden_nodes else []
    notes += [
        f"Suspect: node {suspect.node} {suspect.charge}, say {listed(suspect.accusers, 8)}."
        for suspect in summary.suspects[:10]
    ]
    if late := [f"{name} ({node.missed_ticks})" for name, node in summary.nodes.items() if node.missed_ticks]:
        notes.append(f"Missed ticks, by node: {listed(late)}.")
    if summary.gaps:
        notes.append(f"The log has no steps {listed(f'{first} to {last}' for first, last in summary.gaps)}.")
    if summary.ended == "interrupted":
        notes.append(f"Interrupted at step {summary.steps}.")
    if summary.log:
        notes.append(f"Log: {summary.log}")
    return notes
