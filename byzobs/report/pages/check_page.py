"""The page of a check."""

import shlex
from dataclasses import replace

import numpy as np

from byzobs.errors import listed
from byzobs.feasibility.facts import ModeCheck
from byzobs.feasibility.result import CheckResult
from byzobs.report.charts.chart import INK, SKY, VERMILION, Chart, Key
from byzobs.report.charts.network import Diagram, drawable, network_chart
from byzobs.report.pages.medags import MAX_MEDAGS, MEDAG_LEAD, Medag, base_marks, medag_charts, too_large
from byzobs.report.pages.model import (
    Page,
    PageTable,
    Section,
    Tone,
    Verdict,
    first_rows,
    number,
    tolerated,
    without_verdict,
)
from byzobs.scenario.model import Scenario

_VERDICTS: dict[str, tuple[str, Tone]] = {
    "guaranteed": ("Guaranteed", "good"),
    "honest-setup": ("Safe with an honest set-up", "caution"),
    "impossible": ("Impossible", "bad"),
    "unknown": ("Unknown", "bad"),
}
_HALVES = Key("one half of the cut", VERMILION, "diamond"), Key("the other half", SKY, "diamond")
_CUT_OFF = Key("cut off", INK, "cross")
_MOST_UNFOLDED = 12
_MOST_NODES = 200


def check_page(scenario: Scenario, result: CheckResult, warnings: list[str], file_name: str) -> Page:
    headline, *reasons, next_step = result.sentences()
    word, tone = _VERDICTS[result.verdict]
    if result.guaranteed_by == "fusion":
        word = "Guaranteed by fusion"
    if result.uninformed and tone == "good":
        tone = "caution"
    notes = [f"Warning: {warning}" for warning in dict.fromkeys([*warnings, *result.warnings])]
    charts, left_out = _charts(scenario, result)
    return Page(
        kind="Check",
        title=scenario.name or file_name.removesuffix(".toml"),
        verdicts=[Verdict(word, tone, without_verdict(headline), facts=_facts(scenario, result), notes=notes)],
        sections=[
            Section("Why", paragraphs=[*reasons, next_step.replace("SCENARIO", shlex.quote(file_name))]),
            Section("Network", f"{MEDAG_LEAD} It is drawn as honest nodes would build it.{left_out}", charts),
            Section("Modes", tables=[_modes_table(scenario, result)]),
            *_errors_section(result),
        ],
        origin=file_name,
    )


def _facts(scenario: Scenario, result: CheckResult) -> list[tuple[str, str]]:
    facts = [
        ("Robustness", "any" if result.robustness is None else str(result.robustness)),
        ("Needed without fusion" if scenario.fusion else "Needed for a guarantee", str(3 * result.f + 1)),
        tolerated(result.f, result.adversaries),
        ("Nodes", f"{len(scenario.network):,}"),
        ("Links", f"{len(scenario.network.senders):,}"),
    ]
    if spare := result.spare_nodes:
        facts.append(("Nodes that can be lost", f"{'' if spare.exact else 'at least '}{spare.count:,}"))
    return facts


def _errors_section(result: CheckResult) -> list[Section]:
    if result.expected_error is None:
        return []
    worst_first = sorted(result.expected_error.items(), key=lambda each: -np.inf if each[1] is None else -each[1])
    rows = [(node, "no bound" if error is None else number(error)) for node, error in worst_first]
    shown, note = first_rows(rows, _MOST_NODES, "nodes have smaller errors.")
    folded = len(shown) > _MOST_UNFOLDED
    table = PageTable(("Node", "Expected error"), shown, "The error of each node" * folded, note, folded)
    return [Section("Expected error", "The RMS of ‖x̂ − x‖ that the noise leaves once settled.", tables=[table])]


def _charts(scenario: Scenario, result: CheckResult) -> tuple[list[Chart], str]:
    network = scenario.network
    by_sources: dict[tuple[str, ...], Medag] = {}
    medags = []
    for mode, shape in zip(result.modes, scenario.basis.modes, strict=True):
        if mode.sources not in by_sources:
            by_sources[mode.sources] = _medag(scenario, mode)
        medags.append(replace(by_sources[mode.sources], eigenvalue=shape.eigenvalue_text, unstable=mode.unstable))
    charts, left_out = medag_charts(network.names, medags, {}, MAX_MEDAGS)
    if not drawable(len(network), len(network.senders)):
        return charts, left_out + too_large(len(network))
    links = tuple(zip(network.senders.tolist(), network.receivers.tolist(), strict=True))
    whole = network_chart(Diagram(network.names, _marks(network.names, result), links), network.positions)
    return [replace(whole, title="The pair cut") if result.cut else whole, *charts], left_out


def _marks(names: tuple[str, ...], result: CheckResult) -> tuple[Key, ...]:
    """With a cut, only the sources of the modes that it holds back."""
    if cut := result.cut:
        parts = zip((*cut.halves, cut.cut_off), (*_HALVES, _CUT_OFF), strict=True)
        sources = {node for mode in cut.modes for node in result.modes[mode].sources}
        return base_marks(names, sources, (), {node: key for nodes, key in parts for node in nodes})
    blocked = {node for mode in result.modes if mode.unstable for node in mode.blocked}
    return base_marks(names, {node for mode in result.modes for node in mode.sources}, blocked, {})


def _medag(scenario: Scenario, mode: ModeCheck) -> Medag:
    network = scenario.network
    levels = np.full(len(network), -1)
    for level, nodes in enumerate(mode.levels):
        levels[[network.index[node] for node in nodes]] = level
    links: tuple[tuple[int, int], ...] = ()
    if drawable(len(network), len(network.senders)):
        downhill = (levels[network.senders] >= 0) & (levels[network.senders] < levels[network.receivers])
        links = tuple(zip(network.senders[downhill].tolist(), network.receivers[downhill].tolist(), strict=True))
    return Medag("", mode.unstable, tuple(None if level < 0 else level for level in levels.tolist()), links)


def _modes_table(scenario: Scenario, result: CheckResult) -> PageTable:
    rows = [
        (
            str(index + 1),
            scenario.basis.modes[index].eigenvalue_text + ("" if mode.unstable else ", stable"),
            listed(mode.states, 4),
            listed(mode.sources, 10) or "none",
            "any" if mode.robustness is None else str(mode.robustness),
            listed(mode.blocked, 10) or "none",
        )
        for index, mode in sorted(enumerate(result.modes), key=lambda each: not each[1].decides)
    ]
    header = ("Mode", "Eigenvalue", "Moves", "Sources", "Robustness", "No quorum")
    folded = len(rows) > _MOST_UNFOLDED
    note = (
        ""
        if all(mode.unstable for mode in result.modes)
        else "A stable mode dies away, and does not decide the verdict."
    )
    return PageTable(header, rows, "All the modes" * folded, note, folded)
