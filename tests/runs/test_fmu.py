"""An FMU as the true plant."""

import os
import signal
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import pytest

from byzobs import InputError, load_scenario, run, simulate
from byzobs.faults import Fault
from byzobs_lab.chaos.baseline import survey
from byzobs_lab.chaos.campaigns import CampaignSeries
from tests.fmus import VARIABLES, write_fmu
from tests.processes import wait_for_step
from tests.support import byzobs, wait_until

UPPER, LOWER, PUMP = VARIABLES


@pytest.fixture(autouse=True)
def unpacked(tmp_path, monkeypatch):
    """Lists the FMUs' temporary folders. No test may leave one."""
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setenv("TMPDIR", str(scratch))
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    yield lambda: list(scratch.rglob("byzobs-fmu-*"))
    assert not list(scratch.iterdir())


def renamed(*names):
    return [(name, *rest) for name, (_, *rest) in zip(names, VARIABLES, strict=True)]


@pytest.mark.parametrize(
    ("version", "variables"),
    [
        (2, VARIABLES),
        (3, VARIABLES),
        (2, [PUMP, LOWER, ("upper", 0, "local", "exact")]),
        (2, renamed("h1", "h2", "q")),
        (3, [("levels", 3, "output", "exact"), PUMP]),
    ],
    ids=["FMI 2", "FMI 3", "by name", "outputs in order", "an array"],
)
def test_the_true_state_follows_the_fmu_and_the_announced_inputs(tmp_path, version, variables):
    result = simulate(write_fmu(tmp_path, version, variables))
    x, u = result.truth[:-1], result.inputs[:-1, 0]
    upper, lower = 2 * (np.sqrt(1 + x.T) - 1)
    assert result.verdict == "tracking"
    assert x[0].tolist() == [0.5, -0.25]
    assert np.abs(u).max() > 0.05
    np.testing.assert_allclose(result.truth[1:], x + 0.1 * np.column_stack([u - upper, upper - lower]), atol=1e-14)


def test_a_state_that_cannot_be_set_starts_where_the_fmu_says(tmp_path):
    scenario = write_fmu(tmp_path, variables=[UPPER, ("lower", 1, "output", "calculated"), PUMP])
    assert simulate(scenario).truth[0].tolist() == [0.5, 0.25]


@pytest.mark.parametrize("version", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_a_run_over_sockets_equals_the_simulation(tmp_path, version):
    scenario = load_scenario(write_fmu(tmp_path, version)).varied(faults=(Fault("bias", ("1",), 10),))
    simulated, real = simulate(scenario), run(scenario)
    assert real.verdict == "tracking"
    for name in ("truth", "inputs", "estimates"):
        np.testing.assert_array_equal(getattr(real, name), getattr(simulated, name))


@pytest.mark.parametrize(
    ("options", "facts"),
    [
        ({"kind": "ModelExchange"}, "model exchange.*co-simulation"),
        ({"platform": "elsewhere"}, "no binary binaries/.*Export"),
        ({"version": 3, "platform": "elsewhere"}, "no binary binaries/.*Export"),
        ({"binary": b"not a library"}, "does not load.*Export"),
        ({"variables": [UPPER, LOWER]}, "0 real inputs.*has 1.*B"),
        ({"variables": [*VARIABLES, ("valve", 4, "input", "exact")]}, r"2 real inputs \(pump, valve\).*has 1"),
        ({"variables": [UPPER, PUMP]}, r"1 real output \(upper\).*upper, lower"),
        ({"variables": renamed("lower", "top", "pump")}, r"\(lower, top\).*upper, lower"),
    ],
)
def test_an_fmu_that_does_not_fit_is_refused(tmp_path, options, facts):
    scenario, before = write_fmu(tmp_path, **options), Path.cwd()
    with pytest.raises(InputError, match=f"tanks.fmu: .*{facts}"):
        simulate(scenario)
    assert Path.cwd() == before


def test_a_damaged_file_is_refused(tmp_path):
    scenario, fmu = write_fmu(tmp_path), tmp_path / "tanks.fmu"
    fmu.write_bytes(fmu.read_bytes()[:500])
    with pytest.raises(InputError, match=r"tanks\.fmu: .*cannot be read.*Export"):
        simulate(scenario)


def test_without_fmpy_the_extra_is_named(tmp_path, monkeypatch):
    scenario = load_scenario(write_fmu(tmp_path))
    monkeypatch.setitem(sys.modules, "fmpy", None)
    with pytest.raises(InputError, match=r"byzobs\[fmu\]"):
        survey(scenario)


@pytest.mark.parametrize(
    ("version", "push", "why"), [(2, 100, "fmi2DoStep"), (3, 100, "the pump burst"), (3, -100, "asked to end")]
)
def test_a_failing_step_is_named_with_what_the_fmu_said(tmp_path, capsys, version, push, why):
    scenario = load_scenario(write_fmu(tmp_path, version))
    with pytest.raises(InputError, match=f"tanks.fmu: .*step 7 .*{why}"):
        simulate(scenario.varied(faults=(Fault("actuator", (), 7, value=(push,)),)))
    assert not capsys.readouterr().out


@pytest.mark.slow
def test_a_failing_step_ends_a_run_over_sockets(tmp_path):
    scenario = write_fmu(tmp_path, 3)
    scenario.write_text(scenario.read_text() + '[[fault]]\nkind = "actuator"\nvalue = 100\nstart = 7\n')
    done = byzobs("run", scenario, cwd=tmp_path)
    assert done.returncode
    assert "the pump burst" in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "whom", "number"),
    [
        ("simulate", "group", signal.SIGINT),
        ("simulate", "group", signal.SIGTERM),
        ("run", "group", signal.SIGINT),
        ("run", "group", signal.SIGTERM),
        ("run", "plant", signal.SIGTERM),
    ],
)
def test_a_signal_leaves_no_temporary_files(tmp_path, processes, unpacked, command, whom, number):
    scenario, log = write_fmu(tmp_path), tmp_path / "run.db"
    scenario.write_text(scenario.read_text().replace("steps = 60", "steps = 10000000"))
    process = processes.start(command, scenario, "--out", log, start_new_session=True)
    wait_for_step(log, 5)
    [folder] = unpacked()
    if whom == "group":
        os.killpg(process.pid, number)
    else:
        children = psutil.Process(process.pid).children(recursive=True)
        [plant] = [each for each in children if any(folder.name in part.path for part in each.memory_maps())]
        plant.send_signal(number)
    process.wait(60)
    assert not unpacked()


@pytest.mark.slow
def test_an_interrupted_chaos_leaves_no_temporary_files(tmp_path, processes, unpacked):
    process = processes.start("chaos", write_fmu(tmp_path), "--jobs", 2, "--campaigns", 10000)
    wait_until(lambda: list(tmp_path.glob("scratch/*/byzobs-fmu-*")), "a worker's FMU")
    process.send_signal(signal.SIGINT)
    assert process.wait(60) == 130
    assert not unpacked()


@pytest.mark.slow
def test_campaigns_do_not_disturb_an_fmu(tmp_path):
    scenario = load_scenario(write_fmu(tmp_path))
    baseline = replace(survey(scenario), noise_limit=None)
    series = CampaignSeries(baseline, 30)
    assert baseline.bound
    assert "disturbance" not in {fault.kind for number in range(30) for fault in series.scenario(number).faults}
    assert not series.judged(0).violations
