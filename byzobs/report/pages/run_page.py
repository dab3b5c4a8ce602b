"""The page of one run, or of two side by side."""

from collections.abc import Sequence
from dataclasses import replace

from msgspec import structs

from byzobs.report.charts.chart import Chart
from byzobs.report.charts.timeline import MAX_ROWS, timeline_chart
from byzobs.report.charts.traces import error_chart, error_scale, state_chart, state_scale, state_slots
from byzobs.report.history import MAX_LANES_PER_GROUP, History
from byzobs.report.pages.medags import MAX_MEDAGS, MEDAG_LEAD
from byzobs.report.pages.model import FILTER_NAMES, Page, Section
from byzobs.report.pages.run_network import network_charts
from byzobs.report.pages.run_tables import detail_tables, incidents_table, scores_table, suspects_table
from byzobs.report.pages.run_verdict import run_verdict
from byzobs.report.run_view import RunView

_LIVE_MEDAGS = 3


def run_page(views: Sequence[RunView]) -> Page:
    runs = _Runs(views)
    errors, limited, states = runs.errors(), runs.states(limited=True), runs.states()
    drawn = [*limited.charts, *states.charts]
    first_state = [chart for chart in drawn if chart.name == drawn[0].name]
    network = runs.network(MAX_MEDAGS)
    # Two runs are opened for how they differ, and their network is most often the same.
    plots = (network, errors, states) if len(views) == 1 else (errors, states, network)
    if not any(view.info.has_truth for view in views):  # a recording is opened for its values
        plots = states, errors, network
    return Page(
        kind="Two runs" if len(views) > 1 else "Run",
        title=" and ".join(dict.fromkeys(view.info.name or view.path.stem for view in views)),
        verdicts=[run_verdict(view.info, view.summary, label) for view, label in runs.labelled],
        sections=_filled(runs.incidents(), runs.scores(), limited, *plots, runs.timeline(), *runs.tables()),
        origin=" and ".join(view.path.name for view in views),
        overview=[[replace(chart, height_in=1.9) for chart in row] for row in (first_state, errors.charts) if row],
    )


def live_sections(view: RunView) -> list[Section]:
    """The same views, with what moves on top."""
    if view.history is None:
        return []
    runs = _Runs([view])
    moving = runs.states(limited=True), runs.errors(), runs.timeline(), runs.states()
    return _filled(*moving, runs.incidents(), _Runs([_as_it_is_now(view)]).network(_LIVE_MEDAGS), *runs.tables())


def _as_it_is_now(view: RunView) -> RunView:
    """Without the faults that have ended, so that a node that was healed is no longer drawn as a liar."""
    summary = view.summary
    faults = tuple(fault for fault in view.info.faults if fault.active(summary.steps))
    incidents = [incident for incident in summary.incidents if incident.open]
    suspects = [suspect for suspect in summary.suspects if any(each.node == suspect.node for each in incidents)]
    return replace(
        view,
        info=structs.replace(view.info, faults=faults),
        summary=structs.replace(summary, incidents=incidents, suspects=suspects),
    )


def _filled(*sections: Section) -> list[Section]:
    return [section for section in sections if section.charts or section.tables]


def _labels(views: Sequence[RunView]) -> list[str]:
    """The shortest way to tell the runs apart."""
    if len(views) == 1:
        return [""]
    for labels in (
        [FILTER_NAMES.get(view.info.filter, view.info.filter) for view in views],
        [view.path.stem for view in views],
    ):
        if len(set(labels)) == len(views):
            return labels
    return ["First run", "Second run"]


class _Runs:
    def __init__(self, views: Sequence[RunView]) -> None:
        self.labelled = list(zip(views, _labels(views), strict=True))
        self._logged = [(side, view.info, view.history) for side, view in enumerate(views) if view.history]
        self._runs = [(info, history) for _, info, history in self._logged]

    def network(self, most_medags: int) -> Section:
        drawn = [network_charts(view, most_medags) for view, _ in self.labelled]
        lead = MEDAG_LEAD + drawn[0][1]
        first, *others = ([chart.identity for chart in charts] for charts, _ in drawn)
        if all(other == first for other in others):
            return Section("Network", lead + " Both runs built the same." * len(others), drawn[0][0])
        charts = [self._placed(chart, side) for side, (charts, _) in enumerate(drawn) for chart in charts]
        names = list(dict.fromkeys(chart.name for chart in charts))
        return Section("Network", lead, sorted(charts, key=lambda chart: names.index(chart.name)))

    def errors(self) -> Section:
        scale = error_scale(self._runs)
        charts = [self._placed(error_chart(info, history, scale), side) for side, info, history in self._logged]
        if all(info.has_truth for info, _ in self._runs):
            title, lead = "Error", "‖x̂ − x‖ / max(1, ‖x‖) for each node, on a log scale."
        else:
            title = "Agreement"
            lead = (
                "With no true state, this is each node's distance from the regular nodes' median, on a log scale."
            )
        return Section(title, lead + _thinning([history for _, history in self._runs]), charts)

    def states(self, limited: bool = False) -> Section:
        """Those that have safe limits, or the others."""
        charts = []
        for state in dict.fromkeys(state for run in self._runs for state in state_slots(*run)):
            if any(state in info.safe for info, _ in self._runs) != limited:
                continue
            scale = state_scale(self._runs, state)
            charts += [
                self._placed(state_chart(info, history, state, scale), side)
                for side, info, history in self._logged
                if state in state_slots(info, history)
            ]
        lead = "Each estimate against the limits." if limited else "What each node takes the state to be."
        if any(lane.group == "faulty" for _, history in self._runs for lane in history.lanes):
            lead += " A liar's line is the lie that it tells."
        if any(history.probes for _, history in self._runs):
            lead += " Each reading is drawn in the state's unit, with its sensor's offset taken off."
        for info, history in self._runs[:1]:
            if len(history.states) < len(info.states):
                lead += (
                    f" Shown: {len(history.states)} of {len(info.states):,} states; "
                    "`byzobs report --state NAME` plots others."
                )
        return Section("Safe limits" if limited else "States", lead, charts)

    def timeline(self) -> Section:
        charts = [self._placed(timeline_chart(info, history), side) for side, info, history in self._logged]
        lead = "What each node said of itself. With more than f liars, a misled node may still say tracking."
        if any(len(info.nodes) > MAX_ROWS for info, _ in self._runs):
            lead += " Nodes that fared alike share a row."
        return Section("Node status", lead, charts)

    def incidents(self) -> Section:
        lead = "The faults that the nodes found. This is advice: no estimate depends on this list."
        any_found = any(view.summary.incidents for view, _ in self.labelled)
        return Section("Incidents", lead, tables=[incidents_table(*run) for run in self.labelled if any_found])

    def scores(self) -> Section:
        lead = "How close each node came to the reference, beside what one computer could do. Lower is better."
        return Section("Scores", lead, tables=[table for run in self.labelled if (table := scores_table(*run))])

    def tables(self) -> list[Section]:
        lead = "The nodes that lied or misread, and those that are silent at the last step."
        return [
            Section("Suspects", lead, tables=[suspects_table(view, label) for view, label in self.labelled]),
            Section("Details", tables=[table for run in self.labelled for table in detail_tables(*run)]),
        ]

    def _placed(self, chart: Chart, side: int) -> Chart:
        if len(self.labelled) == 1:
            return chart
        return replace(chart, run=self.labelled[side][1], column=side + 1, wide=False)


def _thinning(histories: Sequence[History]) -> str:
    text = ""
    if first := max((history.first for history in histories), default=0):
        text += f" Steps before {first:,} are not shown."
    if (steps := max((history.steps_per_bin for history in histories), default=1)) > 1:
        text += f" Each point keeps the extremes of {steps:,} steps, so no logged spike is lost."
    if any(len(lane.members) > 1 for history in histories for lane in history.lanes):
        text += f" A group of more than {MAX_LANES_PER_GROUP} nodes is one band, from its lowest to its highest."
    return text
