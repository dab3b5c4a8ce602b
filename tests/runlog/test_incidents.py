"""Findings become incidents, whatever up to f witnesses make up."""

import math
import re

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from byzobs.health import Condition, Finding, SensorState
from byzobs.runlog.findings import MOST_PER_PAIR, FindingStore
from byzobs.runlog.incidents import BRIEF_STEPS, MAX_INCIDENTS, Incident
from byzobs.runlog.reader import RunLog
from byzobs.runlog.recorder import Recorder
from byzobs.runlog.sentences import incident_sentence
from byzobs.runlog.times import Clock
from byzobs.runlog.writer import LogWriter
from byzobs.wire.messages import Status
from tests.report.logs import detail, made_up_info, row
from tests.support import ROOT
from tests.test_docs import follow

NODES = "1234567"
# Nodes 1 to 6 hear each other. Node 7 hears them all, and only node 1 hears node 7.
INFO = made_up_info(edges=[(a, b) for a in "123456" for b in NODES if a != b] + [("7", "1")])


def summary_of(told, info=INFO, last=10_000):
    recorder = Recorder(info, None, 0.0)
    for witness, findings in told.items():
        recorder.set_detail(witness, detail(*findings))
    recorder.add(row(info, last))
    return recorder.close()


def brief(summary):
    return [(each.node, each.kind, each.first, each.last, each.size) for each in summary.incidents]


def lie(first=100, last=200, size=5.0, node="2", **more):
    return Finding(node, "liar", first, last, size, **more)


def test_a_nodes_own_word_counts_for_its_probe_only():
    own = [Finding("6", "offset", 10, 50, 10.4), Finding("6", "liar", 500, 600), Finding("5", "offset", 10, 50)]
    assert brief(summary_of({"6": own})) == [("6", "offset", 10, 50, 10.4)]


def test_it_takes_f_plus_one_witnesses_at_the_same_time():
    apart = {"3": [lie()], "4": [lie(201, 300)]}
    assert brief(summary_of(apart)) == [] and summary_of(apart).suspects == []
    assert brief(summary_of({"3": [lie()], "4": [lie(150, 300)]})) == [("2", "liar", 150, 200, 5.0)]
    assert brief(summary_of({"3": [lie()]}, msgspec.structs.replace(INFO, f=0))) == [("2", "liar", 100, 200, 5.0)]


def test_one_witness_is_no_quorum_however_often_it_speaks():
    assert brief(summary_of({"3": [lie(first) for first in range(100, 110)]})) == []


def test_only_those_who_hear_a_node_can_accuse_it_and_all_of_them_are_enough():
    assert brief(summary_of({"2": [lie(node="7")], "3": [lie(node="7"), lie(node="nobody")]})) == []
    assert brief(summary_of({"1": [lie(node="7")]})) == [("7", "liar", 100, 200, 5.0)]


made_up = st.builds(
    Finding,
    st.sampled_from("23456"),
    st.sampled_from(["liar", "offset", "dead", "down", "malformed"]),
    st.integers(0, 400) | st.just(2**62),
    st.integers(0, 400) | st.just(2**62),
    st.none() | st.floats(),
    st.booleans(),
)


@settings(max_examples=60)
@given(st.lists(made_up, max_size=12))
def test_a_liar_can_neither_frame_a_node_nor_stretch_or_resize_an_incident(lies):
    honest = {"3": [lie(100, 200, 5.0)], "4": [lie(102, 203, 6.0)], "5": [Finding("5", "stuck", 30, 90, -2.0)]}
    stuck, accused = brief(summary_of(honest | {"1": lies}))
    assert stuck == ("5", "stuck", 30, 90, -2.0)
    node, kind, first, last, size = accused
    assert (node, kind) == ("2", "liar") and 100 <= first <= 102 and 200 <= last <= 203 and 5 <= size <= 6


def test_with_one_honest_witness_a_liar_cannot_inflate_the_size():
    assert brief(summary_of({"3": [lie(size=5.0)], "1": [lie(size=1e9)]}))[0][4] == 5.0


def test_a_flood_of_findings_is_bounded_and_crowds_out_no_other_node():
    recorder, store = Recorder(INFO, None, 0.0), FindingStore(INFO)
    recorder.set_detail("5", detail(Finding("5", "spikes", 3, 3, 1.0)))
    for step in range(0, 100_000, 500):
        for witness in "12346":
            told = [Finding(witness, "offset", step, step + 99, 1.0), lie(step + 200, step + 300, node="7")]
            recorder.set_detail(witness, detail(*told))
        store.hear("1", [lie(step, step + 99 + (step == 5000))])
    recorder.add(row(INFO, 10**6))
    summary = recorder.close()
    assert len(summary.incidents) == MAX_INCIDENTS and summary.incidents_left_out > 0
    assert ("5", "spikes", 3, 3, 1.0) in brief(summary)
    kept = [finding.first for _, finding in store.as_of(row(INFO, 10**6))]
    assert len(kept) == MOST_PER_PAIR and {5000, 99_500} <= set(kept)  # the longest, and the latest


def test_the_accounts_of_one_fault_are_one_incident():
    summary = summary_of(
        {"2": [Finding("2", "offset", 105, 500, 10.4)], "3": [lie(100, 130)], "4": [lie(100, 130)]}
    )
    assert brief(summary) == [("2", "offset", 100, 500, 10.4)]
    assert summary.incidents[0].witnesses == ("2", "3", "4")
    assert [(each.node, each.reason) for each in summary.suspects] == [("2", "outside")]


def test_a_liar_cannot_pass_a_long_lie_off_as_a_spike():
    told = {"2": [Finding("2", "spikes", 150, 150, 0.1)], "3": [lie()], "4": [lie()]}
    assert ("2", "liar", 100, 200, 5.0) in brief(summary_of(told))


@pytest.mark.parametrize(("pause", "count"), [(BRIEF_STEPS, 1), (BRIEF_STEPS + 1, 2)])
def test_a_brief_interruption_does_not_split_an_incident(pause, count):
    told = [Finding("6", "offset", 10, 50, 1.0), Finding("6", "drift", 51 + pause, 900, 2.0)]
    assert len(summary_of({"6": told}).incidents) == count


def test_down_is_one_incident_from_the_recorder_and_the_neighbours_and_then_no_suspect():
    recorder = Recorder(INFO, None, 0.0)
    for step in range(100):
        recorder.add(row(INFO, step, down=[1] * (20 <= step < 60) + [2] * (step >= 90)))
    for witness in "45":
        recorder.set_detail(witness, detail(Finding("2", "down", 20, 61)))
    summary = recorder.close()
    assert brief(summary) == [("2", "down", 20, 61, None), ("3", "down", 90, 99, None)]
    assert [each.open for each in summary.incidents] == [False, True]
    assert [(each.node, each.reason) for each in summary.suspects] == [("3", "silent")]


def test_in_real_time_one_late_report_is_no_incident():
    info = msgspec.structs.replace(INFO, period_s=0.1)
    recorder = Recorder(info, None, 0.0)
    for step in range(100):
        recorder.add(row(info, step, down=[1] * (step == 20) + [2] * (50 <= step < 60)))
    assert brief(recorder.close()) == [("3", "down", 50, 59, None)]


def test_an_open_finding_lasts_until_its_witness_dies_and_survives_its_restart():
    recorder = Recorder(INFO, None, 0.0)
    recorder.set_detail("6", detail(Finding("6", "stuck", 5, 9, math.inf, open=True)))
    seen = {}
    for step in range(200):
        recorder.add(row(INFO, step, down=[5] * (40 <= step < 100)))
        if step == 100:
            recorder.set_detail("6", detail())
        if step in (30, 70, 199):
            seen[step] = recorder.summary().incidents[0]
    assert [(each.last, each.open, each.size) for each in seen.values()] == [
        (30, True, None),
        (39, False, None),
        (39, False, None),
    ]


@pytest.mark.parametrize(("sensor", "end"), [(SensorState.OVERRULED, (60, True)), (SensorState.OK, (39, False))])
def test_a_probes_incident_ends_once_its_node_believes_it_again(sensor, end):
    recorder = Recorder(INFO, None, 0.0)
    recorder.set_detail("6", detail(Finding("6", "offset", 20, 39, 10.0, open=True)))
    recorder.add(row(INFO, 60, health={5: (Status.TRACKING, Condition(sensor=sensor))}))
    assert [(each.last, each.open) for each in recorder.close().incidents] == [end]


def test_findings_outlive_the_details_that_told_them_and_a_restart_of_the_recorder(tmp_path):
    path = tmp_path / "run.db"
    recorder = Recorder(INFO, LogWriter.create(path, INFO), 0.0)
    recorder.set_detail("6", detail(Finding("6", "offset", 1, 3, 2.0)))
    recorder.set_detail("6", detail())
    recorder.add(row(INFO, 10, down=[0]))
    recorder.close()
    recorder = Recorder(INFO, LogWriter.resume(path, INFO), 0.0)
    for step in (20, 21):
        recorder.add(row(INFO, step, down=[0] * (step == 20)))
    summary = recorder.close()
    assert brief(summary) == [("6", "offset", 1, 3, 2.0), ("1", "down", 10, 20, None)]
    with RunLog(path) as log:
        assert log.incidents() == summary.incidents


@pytest.mark.parametrize(
    ("clock", "when"),
    [
        (Clock(), "from step 2 to 261"),
        (Clock(0.1), "from 0.2 s to 26.1 s"),
        (Clock(60, 1709298000, 3600), "from 2024-03-01 14:02 to 18:21"),
        (Clock(600, 1709298000), "from 2024-03-01 13:20 to 2024-03-03 08:30"),
    ],
)
def test_an_incident_in_words(clock, when):
    assert incident_sentence(clock, Incident("6", "offset", 2, 261, 10.41)) == f"probe 6 read 10.4 too high {when}"


@pytest.mark.slow
def test_the_page_on_results(tmp_path):
    simulated, exported, replayed = follow("docs/results.md", tmp_path, ("sh",))
    [shown] = re.findall(r"```text\n(.*?)```", (ROOT / "docs" / "results.md").read_text(), re.DOTALL)
    assert shown in simulated and shown in replayed
    assert exported.startswith("step,node,status,error,temperature,temperature_bound\n1000,plant,")
