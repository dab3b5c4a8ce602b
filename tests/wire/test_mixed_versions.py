"""A fleet that is being upgraded: processes of release 0.1 and of today, all from that release's bundles."""

import json
from contextlib import closing

import pytest

from tests.processes import Processes
from tests.released import unpack_release
from tests.support import byzobs, wait_until

SCENARIO = """
f = 1
[plant]
A = [[0.8, 0.6], [-0.6, 0.8]]
[network]
edges = [[1, 5], [2, 5], [3, 5], [1, 6], [2, 6], [3, 6], [5, 7], [6, 7], [1, 7]]
[[sensor]]
nodes = [1, 2, 3]
measures = [1]
[[fault]]
nodes = [1]
kind = "equivocate"
start = 10
[run]
steps = 300
"""
OLD_NODES, NEW_NODES = "125", "367"


@pytest.mark.slow
@pytest.mark.parametrize(("coordinator_is_old", "fusion"), [(True, "false"), (False, "false"), (False, "true")])
def test_old_and_new_nodes_run_together_from_old_bundles(tmp_path, processes, coordinator_is_old, fusion):
    release, bundles = tmp_path / "release", tmp_path / "bundles"
    if not unpack_release(release):
        pytest.skip("this checkout has no history, and so no source of release 0.1")
    (tmp_path / "s.toml").write_text(f"{SCENARIO}[estimator]\nfusion = {fusion}\n")
    with closing(Processes(release)) as old:
        assert old.start("provision", tmp_path / "s.toml", "--out", bundles).wait(120) == 0
        assert json.loads((bundles / "7/bundle.json").read_text())["version"] == 1
        started = [old.start("node", bundles / name) for name in OLD_NODES]
        started += [processes.start("node", bundles / name) for name in NEW_NODES]
        started += [(processes if coordinator_is_old else old).start("plant", bundles / "plant")]
        coordinator = (old if coordinator_is_old else processes).start(
            "coordinate", bundles / "coordinator", "--json"
        )
        summary = json.loads(coordinator.communicate(timeout=200)[0])
        wait_until(lambda: [process.poll() for process in started] == [0] * 7, "every process to end well")
    assert ("incidents" not in summary) == coordinator_is_old
    assert (summary["verdict"], summary["steps"]) == ("tracking", 300)
    # Node 7 needs both an old and a new neighbour to outvote the liar.
    assert summary["nodes"]["7"]["modes"][0]["parents"] == ["1", "5", "6"]
    for node in summary["nodes"].values():
        assert (node["missed_ticks"], node["counters"].get("rejected_frames", 0)) == (0, 0)


@pytest.mark.slow
def test_the_doctor_hears_the_links_of_a_network_on_old_bundles(tmp_path, processes):
    release, bundles = tmp_path / "release", tmp_path / "bundles"
    if not unpack_release(release):
        pytest.skip("this checkout has no history, and so no source of release 0.1")
    (tmp_path / "s.toml").write_text(
        "f = 0\n[plant]\nA = [[1]]\n[network]\nedges = [[1, 2]]\n[[sensor]]\nnodes = [1]\nC = [[1]]\n"
        "[run]\nendless = true\nperiod = 0.1\n"
    )
    with closing(Processes(release)) as old:
        assert old.start("provision", tmp_path / "s.toml", "--out", bundles).wait(120) == 0
    for command, name in (("node", "1"), ("node", "2"), ("plant", "plant"), ("coordinate", "coordinator")):
        processes.start(command, bundles / name)
    assert byzobs("watch", bundles / "2", "--count", 1, "--timeout", 120).returncode == 0
    assert "neighbour 1" in (said := byzobs("doctor", bundles / "2").stdout)
    assert "protocol version" not in said
    assert said.count("is heard") == 2
