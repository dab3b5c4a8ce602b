import json
import multiprocessing
import os
import signal
import subprocess
from dataclasses import replace

import networkx as nx
import psutil
import pytest
from click.testing import CliRunner

from benchmarks import campaigns as benchmark
from byzobs import InputError, load_scenario, make_scenario, simulate
from byzobs.errors import RunError
from byzobs.faults import KINDS, Fault
from byzobs.feasibility.wear import counted_against_f, wear_of, within_f
from byzobs.runlog.campaigns import read_chaos_result
from byzobs.scenario.write import write_scenario
from byzobs_lab.chaos.baseline import survey
from byzobs_lab.chaos.campaigns import CampaignSeries, judged_campaign
from byzobs_lab.chaos.commands import chaos
from byzobs_lab.chaos.judge import judge
from byzobs_lab.chaos.workers import results_in_order
from tests.plants import ring
from tests.support import BYZOBS, CASES, ROOT, byzobs_json, wait_until


def small(**settings):
    return make_scenario([[1.05]], ring(9, 3), dict.fromkeys(range(1, 6), 1), f=1, **settings)


@pytest.fixture
def scenario(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_scenario(small(steps=60), tmp_path / "small.toml")
    return tmp_path / "small.toml"


@pytest.fixture(autouse=True)
def signals_left_alone(monkeypatch):
    monkeypatch.setattr("byzobs_lab.chaos.commands.interrupt_on_sigterm", lambda: None)


def chaos_json(*arguments, exit_code=0):
    """The command, in this process."""
    done = CliRunner().invoke(chaos, [*map(str, arguments), "--jobs", "1", "--json"], catch_exceptions=False)
    assert done.exit_code == exit_code, done.output
    return json.loads(done.stdout, parse_constant=pytest.fail)


def test_an_input_that_is_shorter_than_a_campaign_is_held(tmp_path):
    write_scenario(small(B=1, input=[0.5, -1.0] * 30), tmp_path / "driven.toml")
    result = chaos_json(tmp_path / "driven.toml", "--campaigns", 3, "--no-table", "--out", tmp_path / "out")
    assert result["verdict"] == "held"


@pytest.mark.slow
def test_campaigns_within_f_hold_and_the_table_shows_averaging_break(scenario, tmp_path):
    result = chaos_json(scenario, "--campaigns", 30, "--out", "out")
    assert result["verdict"] == "held"
    assert len(result["campaigns"]) == 30
    assert all(row["lfre"]["held"] for row in result["attacks"])
    assert {"constant", "bias", "equivocate", "levels", "ages"} <= {
        row["kind"] for row in result["attacks"] if not row["mean"]["held"]
    }
    assert read_chaos_result(tmp_path / "out" / "result.json").message == result["message"]
    with pytest.raises(InputError, match="never overwritten"):
        chaos_json(scenario, "--out", "out")


@pytest.mark.slow
def test_worker_processes_give_the_results_of_one_process(scenario):
    options = (scenario, "--campaigns", 4, "--no-table")
    assert byzobs_json("chaos", *options, "--jobs", 2, "--out", "two") == chaos_json(*options, "--out", "one")


def test_a_worker_that_dies_is_an_error_and_leaves_no_process():
    with pytest.raises(RunError, match="A worker process died"):
        list(results_in_order("jobs", os._exit, 50, workers=2))
    assert multiprocessing.active_children() == []


def test_workers_give_more_results_than_are_queued_at_once_in_order():
    assert list(results_in_order("jobs", str, 100, workers=2)) == list(map(str, range(100)))


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.slow
def test_ctrl_c_keeps_the_campaigns_that_are_done_and_leaves_no_worker(scenario, tmp_path):
    command = [*BYZOBS, "chaos", scenario, "--campaigns", "100000", "--jobs", "2", "--out", "out"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True) as process:
        assert process.stderr.readline().startswith("campaigns: ")
        children = psutil.Process(process.pid).children()
        os.killpg(process.pid, signal.SIGINT)
        assert all(line.startswith("campaigns: ") for line in process.stderr)
    assert process.returncode == 130
    assert read_chaos_result(tmp_path / "out" / "result.json").campaigns
    wait_until(lambda: not any(map(is_alive, children)), "the workers to end")


@pytest.mark.slow
def test_without_trimming_the_judge_reports_violations_and_a_saved_failure_replays(scenario):
    result = chaos_json(scenario, "--campaigns", 10, "--filter", "mean", "--no-table", exit_code=1)
    failure = next(
        campaign
        for campaign in result["campaigns"]
        if {"convergence", "range"} <= {violation["rule"] for violation in campaign["violations"]}
    )
    again = chaos_json(failure["replay"], "--replay", exit_code=1)
    assert again["campaigns"][0]["violations"] == failure["violations"]
    assert simulate(load_scenario(failure["replay"])).verdict == "failed"


def test_no_campaign_publishes_its_estimates(scenario, monkeypatch):
    published = replace(load_scenario(scenario), publish=({"nodes": ("9",), "broker": "broker.example:1883"},))
    monkeypatch.setattr("byzobs_lab.chaos.commands.load_with_filter", lambda *_: published)
    judged = []
    monkeypatch.setattr("byzobs_lab.chaos.campaigns.judge", lambda trial, _: judged.append(trial) or judge(trial))
    chaos_json(scenario, "--campaigns", 1, "--no-table", "--out", "drawn")
    chaos_json(scenario, "--replay", "--out", "replayed")
    assert [trial.publish for trial in judged] == [(), ()]


@pytest.mark.slow
def test_beyond_f_the_network_breaks_and_the_verdict_still_holds(scenario):
    result = chaos_json(scenario, "--campaigns", 18, "--beyond", 2, "--no-table")
    assert result["verdict"] == "held"
    assert {row["load"] for row in result["loads"] if row["broken"]} <= {2, 3}
    assert "first broke at" in result["message"]


def redundant(**settings):
    return make_scenario([[1.05]], nx.complete_graph(10), dict.fromkeys(range(8), 1), f=1, steps=60, **settings)


@pytest.mark.parametrize("healing", [True, False])
def test_with_healing_many_nodes_and_probes_die_while_the_rest_stays_robust(healing):
    series = CampaignSeries(survey(redundant(healing=healing)), 100)
    trials = [series.scenario(number) for number in range(series.count)]
    assert all(map(within_f, trials))
    assert (max(len(wear_of(trial).dead_nodes) for trial in trials) >= 4) == healing
    assert (max(len(wear_of(trial).dead_probes) for trial in trials) >= 3) == healing
    assert any(counted_against_f(trial) and len(trial.faulty) > 4 for trial in trials) == healing


@pytest.mark.parametrize(
    ("dead", "healing", "load", "worn"), [("123", True, 1, 4), ("123", False, 5, 0), ("1234", True, 6, 0)]
)
def test_the_load_leaves_out_the_dead_only_while_healing_covers_them(dead, healing, load, worn):
    faults = (Fault("constant", ("0",)), Fault("kill", tuple(dead), 5), Fault("dead", ("7",), 5))
    campaign = judged_campaign(0, redundant(healing=healing).varied(faults=faults), over_sockets=False)
    assert (campaign.load, campaign.worn) == (load, worn)


def test_results_of_both_versions_open():
    old, new = (read_chaos_result(ROOT / "tests" / "formats" / each / "chaos.json") for each in ("v1", "v2"))
    assert (old.version, old.healing, old.campaigns[0].worn, old.campaigns[0].degraded) == (1, False, 0, None)
    assert (new.version, new.healing, new.verdict) == (2, True, "held")
    assert any(campaign.worn for campaign in new.campaigns)


def test_the_benchmark_cuts_a_failure_down_to_the_faults_that_it_needs():
    faults = (Fault("loss"), Fault("constant", ("1",)), Fault("pause", ("7",), 3, 9))
    assert benchmark.cut_down(small(steps=20).varied(faults=faults, filter="mean"), "range").faults == faults[1:2]


@pytest.mark.parametrize("adversaries", ["local", "total"])
def test_mixes_are_seeded_stay_within_f_and_draw_on_every_kind(adversaries):
    series = CampaignSeries(survey(small(adversaries=adversaries)), 300)
    trials = [series.scenario(number) for number in range(series.count)]
    assert all(map(within_f, trials))
    assert {fault.kind for trial in trials for fault in trial.faults} == set(KINDS) - {
        "custom",
        "actuator",  # it needs B, and is never drawn
        "disturbance",  # it needs noise
    }
    assert (
        series.scenario(7).faults
        == trials[7].faults
        != CampaignSeries(series.baseline, 300, seed=1).scenario(7).faults
    )


@pytest.mark.slow
@pytest.mark.parametrize("number", range(3))
def test_campaigns_over_sockets_hold(number):
    assert judge(CampaignSeries(survey(small()), 3).scenario(number), over_sockets=True).violations == []


@pytest.mark.slow
def test_an_honest_setup_network_is_attacked_only_after_its_set_up():
    series = CampaignSeries(survey(load_scenario(CASES / "seven-nodes.toml")), 15)
    trials = [series.scenario(number) for number in range(series.count)]
    assert min(fault.start for trial in trials for fault in trial.faults) >= 2
    assert [judge(trial).violations for trial in trials] == [[]] * series.count


def test_a_network_that_fails_with_no_fault_is_refused():
    with pytest.raises(InputError, match="no quorum even with no fault"):
        survey(load_scenario(CASES / "pair-cut.toml"))
