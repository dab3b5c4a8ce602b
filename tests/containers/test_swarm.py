"""Stacks on a Swarm of three engines."""

import json

import numpy as np
import pytest

from byzobs.runlog.reader import RunLog
from tests.containers.support import (
    ON_DOCKER,
    PATIENCE_S,
    assert_within_bounds,
    await_row,
    call,
    statuses,
    tracking,
)
from tests.support import CASES, byzobs, wait_until

pytestmark = [*ON_DOCKER, pytest.mark.alone]
_STEPS = 70_000


def write_scenario(folder):
    """Seven nodes whose known input is too large for one secret. Node 7 is placed on a labelled host."""
    np.save(folder / "input.npy", np.random.default_rng(0).normal(size=(_STEPS, 1)))
    text = (CASES / "seven-nodes.toml").read_text()
    text = text.replace("[[2.0]]", '[[1.0]]\nB = [[0.01]]\ninput = "input.npy"').replace("[[1.5]]", "[[0.9]]")
    text = text.replace("steps = 40", 'period = 0.2\n[hosts]\n7 = "barn.example:7400"')
    (folder / "scenario.toml").write_text(text.replace("[run]", f"[run]\nsteps = {_STEPS}"))
    return folder / "scenario.toml"


def test_the_stack_is_placed_by_label_tracks_and_keeps_a_killed_nodes_state(hosts, image, tmp_path):
    def await_tracking(what):
        await_row(log, lambda log, row: tracking(log, row) == set("234567"), what)

    hall, shed, _ = hosts
    with hall.deployed(write_scenario(tmp_path), image, "seven", tmp_path) as log:
        wait_until(lambda: all(map(hall.running, [*"123456", "plant"])), "the unplaced ones", PATIENCE_S)
        assert "no suitable node" in call(*hall.docker, "service", "ps", "--no-trunc", "seven_sensor-7")
        hall.label("shed", "barn.example")
        await_tracking("the stack to track")

        [first] = shed.running("7")
        assert call(*shed.docker, "exec", first, "ls", "/run/secrets").split() == ["bundle-00", "bundle-01"]
        call(*shed.docker, "exec", first, "mv", "/state/levels.json", "/state/kept.json")
        call(*shed.docker, "kill", first)
        await_row(log, lambda log, row: "7" not in tracking(log, row), "node 7 to be missed")
        await_tracking("node 7 to rejoin")
        [second] = shed.running("7")
        assert second != first
        kept = json.loads(call(*shed.docker, "exec", second, "cat", "/state/kept.json"))
        assert kept["levels"].keys() == set("456")

        call(*hall.docker, "cp", f"{hall.running('coordinator')[0]}:/runs", tmp_path)
        assert ",7,tracking," in byzobs("export", tmp_path / "runs/run-1.db").stdout


def test_twelve_sensors_outlast_a_liar_and_the_loss_of_a_host_which_then_rejoins(hosts, image, tmp_path):
    def await_tracking(nodes, what):
        return await_row(log, lambda log, row: tracking(log, row) == nodes, what)

    def roof_is(state):
        return inspect_node()["Status"]["State"] == state

    def inspect_node():
        return json.loads(call(*hall.docker, "node", "inspect", "roof"))[0]

    hall, _, roof = hosts
    hall.label("shed", "shed.example")
    regular, on_the_roof = {str(node) for node in range(2, 13)}, {"7", "8", "11", "12"}
    with hall.deployed(CASES / "three-sites.toml", image, "sites", tmp_path) as log:
        first = await_tracking(regular, "all three hosts to track")
        assert [sum(bool(host.running(node)) for node in {"1", *regular}) for host in hosts] == [4, 4, 4]

        roof.cut_off()
        try:
            wait_until(lambda: roof_is("down"), "Swarm to give the roof up", PATIENCE_S)
            # Nodes 9 and 10 have each lost two parents, and a third lies. With fixed parents they stay degraded.
            healed = await_tracking(regular - on_the_roof, "the rest to heal")
        finally:
            roof.plug_in()
        wait_until(lambda: roof_is("ready"), "the roof to rejoin the Swarm", PATIENCE_S)
        last = await_tracking(regular, "the roof's sensors to rejoin")

        assert_within_bounds(log, regular - on_the_roof, first, last)
        with RunLog(log) as run:
            row = next(run.rows(healed))
            assert {node for node, status in statuses(run, row).items() if status == "down"} == on_the_roof
        assert abs(row.estimate_rows()[0] - row.true_state()).max() > 10, "node 1 did not lie"
