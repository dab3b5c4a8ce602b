"""Bounds and incidents in the plots."""

import shutil
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.colors import to_hex

from byzobs.health import Condition, Finding, Reason
from byzobs.report.charts.canvas import figure_file
from byzobs.report.charts.chart import Chart
from byzobs.report.pages.model import Page, Section
from byzobs.report.pages.run_page import run_page
from byzobs.report.run_view import read_run
from byzobs.report.saving import save_figures
from byzobs.runlog.recorder import Recorder
from byzobs.runlog.times import Clock
from byzobs.runlog.writer import LogWriter
from byzobs.wire.messages import Status
from tests.report.logs import detail, made_up_info, row, write_log
from tests.report.test_report import charts_of, drawn
from tests.support import EXAMPLES
from tests.test_docs import follow

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")


def test_the_band_is_the_bound_and_widens_while_a_node_coasts(tmp_path):
    info, coasting = made_up_info(), {3: (Status.DEGRADED, Condition(Reason.STALE))}
    rows = [
        row(info, step, health=coasting, bounds=[0.1, 0.1, 0.1, 0.2 + step / 20, 0.1, 0.1, 0.1])
        for step in range(5)
    ]
    chart = charts_of(write_log(tmp_path / "run.db", info, rows))["state-1", ""]
    bands = {to_hex(each.get_facecolor()[0]): each.get_paths() for each in drawn(chart).collections}
    extents = {key.label: bands[key.colour][0].get_extents() for key in chart.keys if "bound" in key.label}
    assert extents["bound while tracking"].intervaly == pytest.approx([0.9, 1.1])
    assert extents["bound while not tracking"].intervaly == pytest.approx([0.6, 1.4])


def test_a_first_guess_does_not_flatten_a_noisy_plot(tmp_path):
    info, starting = made_up_info(), {3: (Status.DEGRADED, Condition(Reason.SETTLING))}
    rows = [row(info, step, 1013 + step, bounds=[0.5] * 7) for step in range(4)]
    rows.append(row(info, 4, 1017, estimates={3: 0.0}, health=starting, bounds=[0.5] * 7))
    chart = charts_of(write_log(tmp_path / "run.db", info, rows))["state-1", ""]
    assert drawn(chart).get_ylim()[0] > 1011 and "off the scale" in [key.label for key in chart.keys]


def test_a_node_with_an_incident_is_named_in_the_plots_and_in_words(tmp_path):
    info = made_up_info()
    recorder = Recorder(info, LogWriter.create(tmp_path / "run.db", info), 0.0)
    recorder.set_detail("3", detail(Finding("3", "offset", 10, 30, -10.41)))
    for step in range(100):
        recorder.add(row(info, step, down=[4] * (step >= 60)))
    recorder.close()
    sections = {section.title: section for section in run_page([read_run(tmp_path / "run.db")]).sections}
    assert [each[2] for each in sections["Incidents"].tables[0].rows] == [
        "Probe 3 read 10.4 too low from step 10 to 30",
        "Node 5 was down from step 60 on",
    ]
    for title in ("States", "Error"):
        texts = set(ElementTree.fromstring(figure_file([sections[title].charts], "svg")[0]).itertext())
        assert texts >= {"node 3: offset", "node 5: down", "nodes with an incident"}


@pytest.mark.parametrize("step_s", [1e-3, 0.1, 7, 600, 86_400, 3e7, 1e12])
def test_the_time_axis_has_ticks_at_any_scale(tmp_path, step_s):
    info = made_up_info(clock=Clock(step_s, 1709298000.5, -3600), has_truth=False)
    axes = drawn(charts_of(write_log(tmp_path / "run.db", info, [row(info, 0), row(info, 40)]))["status", ""])
    ticks = np.array(axes.get_xticks())
    assert axes.get_xlabel().startswith("time") and 2 <= np.count_nonzero((ticks >= -0.5) & (ticks <= 40.5)) <= 14


@pytest.mark.parametrize(("file_format", "warned"), [("png", True), ("svg", False)])
def test_a_name_that_a_png_cannot_draw_gets_a_warning(tmp_path, caplog, file_format, warned):
    chart = Chart("state-1", "温度 é", 1.0, lambda axes: None)
    save_figures(Page("Run", "", [], [Section("", charts=[chart])], ""), tmp_path, file_format)
    assert ("cannot draw the letters 度, 温," in caplog.text) == warned


@pytest.mark.slow
def test_the_page_on_reports(tmp_path):
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    (tmp_path / "docs" / "images").mkdir(parents=True)
    follow("docs/reports.md", tmp_path, ("sh",))
    assert all((tmp_path / name).is_file() for name in ("run.html", "figures/error.svg", "docs/images/demo.png"))
