"""Bundles of version 2, and a node's saved step, still open whole. Never regenerate these files."""

import json
import shutil
from pathlib import Path

import msgspec
import pytest

from byzobs import InputError
from byzobs.bundle.format import read_bundle
from byzobs.bundle.packing import unpack_node, unpack_plant
from byzobs.runlog.records import RunInfo
from byzobs.wire.transport.keys import KeyPair
from plant_sim.plant import Plant
from sensor_node.estimator.node import Node, own_design
from sensor_node.runtime.used_steps import UsedSteps


def opened(version, name, tmp_path):
    """No secret key is committed, so the bundle gets a new one."""
    folder = shutil.copytree(Path(__file__).with_name(version) / name, tmp_path / version / name)
    (folder / "secret.key").write_text(KeyPair.generate().secret)
    return read_bundle(folder)


def test_a_sensors_bundle(tmp_path):
    bundle = opened("v2", "2", tmp_path)
    manifest, spec = bundle.manifest, unpack_node(bundle)
    assert (manifest.wire_version, manifest.injectable, manifest.report_every, manifest.report_phase) == (
        2,
        True,
        4,
        1,
    )
    assert (spec.offset.tolist(), spec.range.tolist(), spec.model.settings.healing) == ([0.5], [[-100, 100]], True)
    assert Node(spec, own_design(spec)).bound().shape == (2,)
    assert UsedSteps(Path(__file__).with_name("v2"), manifest).unused_step == 1200


def test_the_other_bundles(tmp_path):
    assert unpack_node(opened("v2", "5", tmp_path)).in_neighbours == ("1", "2", "3", "4")
    truth, readings = Plant(unpack_plant(opened("v2", "plant", tmp_path))).at(0)
    assert readings == pytest.approx([truth[0] + 0.5] * 4, abs=0.4)
    manifest = opened("v2", "coordinator", tmp_path).manifest
    assert (msgspec.convert(manifest.spec, RunInfo).injectable, manifest.channels["4"]) == (True, 1)


def test_a_bundle_of_version_1_names_wire_version_1_and_nothing_newer(tmp_path):
    manifest = opened("v1", "7", tmp_path).manifest
    assert (manifest.wire_version, manifest.window_steps, manifest.report_every) == (1, 1, 1)
    assert not manifest.injectable and not manifest.self_starting


def test_a_later_wire_version_is_refused_with_the_cure(tmp_path):
    folder = opened("v2", "5", tmp_path).folder
    fields = json.loads((folder / "bundle.json").read_text())
    (folder / "bundle.json").write_text(json.dumps(fields | {"wire_version": 99}))
    with pytest.raises(InputError, match=r"wire version 99 .* Upgrade byzobs"):
        read_bundle(folder)
