"""The page of a chaos result."""

from collections import Counter

import msgspec

from byzobs.report.charts.campaigns import attack_chart, campaign_charts
from byzobs.report.pages.model import (
    FILTER_NAMES,
    Page,
    PageTable,
    Section,
    Verdict,
    first_rows,
    number,
    without_verdict,
)
from byzobs.report.pages.run_tables import fault_text
from byzobs.runlog.campaigns import ChaosResult, Outcome

_MOST_FAILURES, _MOST_UNFOLDED, _MOST_ATTACKS = 100, 8, 60


def chaos_page(result: ChaosResult, file_name: str) -> Page:
    facts = [
        ("Trials", f"{result.search.trials:,}") if result.search else ("Campaigns", f"{len(result.campaigns):,}"),
        ("Steps in each", f"{result.steps:,}"),
        ("Liars tolerated", f"f = {result.f}"),
        ("Filter", FILTER_NAMES.get(result.filter, result.filter)),
        ("Healing", "on" if result.healing else "off"),
        ("Run", "over sockets" if result.over_sockets else "in one process"),
        ("Seed", str(result.seed)),
    ]
    verdict = Verdict(
        result.verdict.capitalize(),
        "good" if result.verdict == "held" else "bad",
        without_verdict(result.message),
        facts=facts,
    )
    sections = [*_search(result), *_attacks(result), *_campaigns(result), *_failures(result)]
    return Page("Chaos", result.name or "Campaigns of random faults", [verdict], sections, file_name)


def _search(result: ChaosResult) -> list[Section]:
    if not (result.search and result.search.found):
        return []
    rows = [(*attack.cells(), attack.text, attack.tactic, attack.replay) for attack in result.search.found]
    header = ("Goal", "Worst", "Limit", "Outcome", "What happened", "Attack", "Saved as")
    lead = "An adversary tuned its lies for each goal. `byzobs chaos FILE --replay` runs a saved attack again."
    return [Section("The search", lead, tables=[PageTable(header, rows[:_MOST_ATTACKS], "The best attacks")])]


def _attacks(result: ChaosResult) -> list[Section]:
    if not result.attacks:
        return []
    result = msgspec.structs.replace(result, attacks=result.attacks[:_MOST_ATTACKS])
    rows = [(row.kind, _outcome(row.lfre), _outcome(row.mean)) for row in result.attacks]
    measured = any(row.lfre.worst_error is not None for row in result.attacks)
    return [
        Section(
            "One attack at a time",
            f"Each kind of attack by node {result.attacks[0].node}, against LFRE and against plain averaging.",
            charts=[attack_chart(result)] if measured else [],
            tables=[PageTable(("Attack", "LFRE", "Plain averaging"), rows, "The outcomes", folded=measured)],
        )
    ]


def _outcome(outcome: Outcome) -> str:
    error = "" if outcome.worst_error is None else f" ({number(outcome.worst_error)})"
    return ("holds" if outcome.held else "breaks") + error


def _campaigns(result: ChaosResult) -> list[Section]:
    if not result.campaigns:
        return []
    tried: Counter[str] = Counter()
    broken: Counter[str] = Counter()
    for campaign in result.campaigns:
        if campaign.load <= result.f:
            kinds = {fault.kind for fault in campaign.faults}
            tried.update(kinds)
            broken.update(kinds if campaign.violations else ())
    rows = [(kind, f"{tried[kind]:,}", f"{broken[kind]:,}") for kind in sorted(tried)]
    table = PageTable(("Fault", "Campaigns with it", "Broken"), rows, "Faults tried within f", folded=True)
    lead = (
        "Each campaign is a seeded mix of faults. Only those with at most f faulty nodes decide the verdict."
        + " Dead nodes and dead probes are not counted while the rest of the network stays robust."
        * result.healing
    )
    return [Section("Campaigns", lead, campaign_charts(result), tables=[table] if rows else [])]


def _failures(result: ChaosResult) -> list[Section]:
    failures = sorted((each for each in result.campaigns if each.violations), key=lambda each: each.load)
    tables = []
    for title, within in (("Within f", True), ("Beyond f", False)):
        rows = [
            (
                str(each.number),
                "; ".join(map(fault_text, each.faults[:8])) + ("; and more" if len(each.faults) > 8 else ""),
                "; ".join(violation.text for violation in each.violations),
                each.replay or "–",
            )
            for each in failures
            if (each.load <= result.f) == within
        ]
        if rows:
            shown, note = first_rows(rows, _MOST_FAILURES, "are in the result file.")
            folded = not within or len(rows) > _MOST_UNFOLDED
            header = ("Campaign", "Faults, with their steps", "What broke", "Saved as")
            tables.append(PageTable(header, shown, f"{title} ({len(rows):,})", note, folded))
    lead = "`byzobs chaos FILE --replay` runs a saved campaign again."
    return [Section("Campaigns that broke a rule", lead, tables=tables)] if tables else []
