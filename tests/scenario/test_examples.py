from dataclasses import replace

import pytest

from byzobs import load_scenario
from coordinator import simulate
from tests.support import EXAMPLES, byzobs


@pytest.mark.slow
@pytest.mark.parametrize("name", ["seven-nodes", "power-grid", "building", "vehicle"])
def test_an_example_tracks_where_plain_averaging_does_not(name):
    scenario = load_scenario(EXAMPLES / f"{name}.toml")
    summary = simulate(scenario, history=False).summary
    assert (summary.verdict, summary.warnings) == ("tracking", [])
    # With healing, a node overrules its own drifting sensor whatever the filter is.
    unguarded = replace(scenario, filter="mean", healing=False)
    assert simulate(unguarded, history=False).verdict == "failed"


def test_init_never_overwrites(tmp_path):
    assert byzobs("init", cwd=tmp_path).returncode == 0
    assert simulate(tmp_path / "scenario.toml").verdict == "tracking"
    (tmp_path / "scenario.toml").write_text("my work")
    assert byzobs("init", cwd=tmp_path).returncode == 2
    assert (tmp_path / "scenario.toml").read_text() == "my work"
