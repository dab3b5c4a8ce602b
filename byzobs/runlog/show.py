"""A run's summary for a person."""

import sys
from typing import NoReturn

from byzobs.errors import listed
from byzobs.runlog.incidents import most_important
from byzobs.runlog.sentences import incident_sentence, run_notes, score_rows, scores_lead, value_sentence
from byzobs.runlog.summary import NodeSummary, Summary, widest_bound
from byzobs.terminal import plain, print_json, print_table

_MOST_ROWS = 60
_MOST_MODES = 4
_MOST_INCIDENTS = 12


def conclude(summary: Summary, as_json: bool, interrupted_code: int = 130) -> NoReturn:
    """Print a run's summary, and exit with the code of its verdict."""
    show_summary(summary, stderr=as_json)
    if as_json:
        print_json(summary)
    sys.exit(interrupted_code if summary.ended == "interrupted" else 1 if summary.verdict == "failed" else 0)


def show_summary(summary: Summary, *, stderr: bool = False) -> None:
    """The value, a table of the nodes, any scores, incidents and notes, and last the verdict."""
    stream = sys.stderr if stderr else sys.stdout
    if value := value_sentence(summary):
        print(plain(value), end="\n\n", file=stream)
    judged, shown = summary.worst_error is not None, _noteworthy(summary)
    nodes = {name: node for name, node in summary.nodes.items() if name in shown}
    columns = {
        "node": list(nodes),
        "role": [node.role for node in nodes.values()],
        "status": [node.status for node in nodes.values()],
        "sensor": [node.sensor or "-" for node in nodes.values()],
        "margin": ["-" if node.margin is None else str(node.margin) for node in nodes.values()],
        "level": [_levels(node) for node in nodes.values()],
        "parents": [_parents(node) for node in nodes.values()],
    }
    columns["error" if judged else "off median"] = [
        _number(node.relative_error if judged else node.disagreement) for node in nodes.values()
    ]
    if any(node.bound for node in nodes.values()):
        columns["bound"] = [_number(widest_bound(node)) for node in nodes.values()]
    print_table(list(columns), zip(*columns.values(), strict=True), stderr=stderr)
    if summary.scores:
        print(plain(f"\n{scores_lead(summary.clock, summary.scores)}:"), file=stream)
        rows = [(name, _number(score)) for name, score in score_rows(summary.scores, shown)]
        print_table(("estimator", "RMS"), rows, stderr=stderr)
    for line in ("", *_notes(summary, len(summary.nodes) - len(shown)), summary.message):
        print(plain(line), file=stream)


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


def _reasons(summary: Summary) -> list[str]:
    alike: dict[tuple[str, str], list[str]] = {}
    for name, node in summary.nodes.items():
        if node.reason and node.status != "down":
            alike.setdefault((node.status, node.reason), []).append(name)
    return [f"{status.capitalize()} ({listed(names)}): {reason}." for (status, reason), names in alike.items()]


def _notes(summary: Summary, hidden_nodes: int) -> list[str]:
    notes = [f"{hidden_nodes:,} more nodes, with smaller errors, are in --json."] if hidden_nodes else []
    notes += _reasons(summary)
    incidents = most_important(summary.incidents, _MOST_INCIDENTS)
    notes += [f"Incident: {incident_sentence(summary.clock, incident)}." for incident in incidents]
    if more := len(summary.incidents) + summary.incidents_left_out - len(incidents):
        notes.append(f"There were {more:,} more incidents. --json and `byzobs report` list the longest.")
    # The incidents have already named the nodes that accuse themselves, and those that are plainly down.
    accused = [
        each
        for each in summary.suspects
        if each.node not in each.accusers
        and not (each.reason == "silent" and summary.nodes[each.node].status == "down")
    ]
    notes += [f"Suspect: node {each.node} {each.charge}, say {listed(each.accusers, 8)}." for each in accused[:10]]
    notes += run_notes(summary)
    if late := [f"{name} ({node.missed_ticks})" for name, node in summary.nodes.items() if node.missed_ticks]:
        notes.append(f"Missed ticks, by node: {listed(late)}.")
    if summary.gaps:
        notes.append(f"The log has no steps {listed(f'{first} to {last}' for first, last in summary.gaps)}.")
    if summary.ended == "interrupted":
        notes.append(f"Interrupted at step {summary.steps}.")
    if summary.log:
        notes.append(f"Log: {summary.log}")
    return notes
