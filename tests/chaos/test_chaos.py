import pytest

from byzobs import InputError, load_scenario, make_scenario
from byzobs.faults import KINDS
from byzobs.runlog.campaigns import read_chaos_result
from byzobs.scenario.write import write_scenario
from byzobs_lab.chaos.baseline import survey
from byzobs_lab.chaos.campaigns import CampaignSeries
from byzobs_lab.chaos.judge import judge
from tests.plants import ring
from tests.support import CASES, byzobs, byzobs_json


def small(**settings):
    return make_scenario([[1.05]], ring(9, 3), dict.fromkeys(range(1, 6), 1), f=1, **settings)


@pytest.fixture
def scenario(tmp_path):
    write_scenario(small(), tmp_path / "small.toml")
    return tmp_path / "small.toml"


def test_an_input_that_is_shorter_than_a_campaign_is_held(tmp_path):
    write_scenario(small(B=1, input=[0.5, -1.0] * 30), tmp_path / "driven.toml")
    options = ["--campaigns", 3, "--no-table", "--jobs", 1, "--out", tmp_path / "out"]
    assert byzobs_json("chaos", tmp_path / "driven.toml", *options)["verdict"] == "held"


def test_campaigns_within_f_hold_and_the_table_shows_averaging_break(scenario, tmp_path):
    result = byzobs_json("chaos", scenario, "--campaigns", 30, "--out", tmp_path / "out")
    assert result["verdict"] == "held"
    assert len(result["campaigns"]) == 30
    assert all(row["lfre"]["held"] for row in result["attacks"])
    assert {"constant", "bias", "equivocate"} <= {
        row["kind"] for row in result["attacks"] if not row["mean"]["held"]
    }
    assert read_chaos_result(tmp_path / "out" / "result.json").message == result["message"]
    assert byzobs("chaos", scenario, "--out", tmp_path / "out").returncode == 2


def test_without_trimming_the_judge_reports_violations_and_a_saved_failure_replays(scenario, tmp_path):
    result = byzobs_json(
        "chaos", scenario, "--campaigns", 10, "--filter", "mean", "--no-table", exit_code=1, cwd=tmp_path
    )
    failure = next(campaign for campaign in result["campaigns"] if len(campaign["violations"]) == 2)
    assert [violation["rule"] for violation in failure["violations"]] == ["convergence", "range"]
    again = byzobs_json("chaos", failure["replay"], "--replay", exit_code=1, cwd=tmp_path)
    assert again["campaigns"][0]["violations"] == failure["violations"]
    assert byzobs("simulate", failure["replay"], cwd=tmp_path).returncode == 1


def test_beyond_f_the_network_breaks_and_the_verdict_still_holds(scenario, tmp_path):
    result = byzobs_json("chaos", scenario, "--campaigns", 18, "--beyond", 2, "--no-table", cwd=tmp_path)
    assert result["verdict"] == "held"
    assert {row["load"] for row in result["loads"] if row["broken"]} <= {2, 3}
    assert "first broke at" in result["message"]


@pytest.mark.parametrize("adversaries", ["local", "total"])
def test_mixes_are_seeded_stay_within_f_and_draw_on_every_kind(adversaries):
    series = CampaignSeries(survey(small(adversaries=adversaries)), 300)
    trials = [series.scenario(number) for number in range(series.count)]
    assert all(trial.tolerates(trial.faulty) for trial in trials)
    assert {fault.kind for trial in trials for fault in trial.faults} == set(KINDS) - {"custom"}
    assert (
        series.scenario(7).faults
        == trials[7].faults
        != CampaignSeries(series.baseline, 300, seed=1).scenario(7).faults
    )


@pytest.mark.parametrize("number", range(3))
def test_campaigns_over_sockets_hold(number):
    assert judge(CampaignSeries(survey(small()), 3).scenario(number), over_sockets=True).violations == []


def test_an_honest_setup_network_is_attacked_only_after_its_set_up():
    series = CampaignSeries(survey(load_scenario(CASES / "seven-nodes.toml")), 15)
    trials = [series.scenario(number) for number in range(series.count)]
    assert min(fault.start for trial in trials for fault in trial.faults) >= 2
    assert [judge(trial).violations for trial in trials] == [[]] * series.count


def test_a_network_that_fails_with_no_fault_is_refused():
    with pytest.raises(InputError, match="no quorum even with no fault"):
        survey(load_scenario(CASES / "pair-cut.toml"))
