"""The three ways to carry out a run. Each hands back its summary, also after Ctrl-C."""

import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from time import monotonic

import msgspec

from byzobs.attack_api import load_attack
from byzobs.bundle.format import MANIFEST_FILE, damaged, read_bundle
from byzobs.errors import InputError, suggestion
from byzobs.output import require_new
from byzobs.runlog.reader import RunLog
from byzobs.runlog.records import Row, RunInfo
from byzobs.runlog.summary import Summary
from byzobs.runlog.writer import LogWriter
from byzobs.scenario.model import Scenario
from byzobs.terminal import progress, warn
from byzobs.wire.transport.station import Station
from coordinator.recorder import Recorder
from coordinator.simulation import simulate_into
from coordinator.sockets.conductor import Conductor
from coordinator.status_lines import StatusLines
from deploy.launcher import Launcher
from deploy.local.launcher import ProcessLauncher
from deploy.specs import require_runnable, run_info

LAUNCHERS = ("process", "docker")
_LAUNCH_WAIT_S = 120.0

Watchers = Sequence[Callable[[Row], None]]


def simulate_scenario(
    scenario: Scenario, out: Path | None, watchers: Watchers = (), show_progress: bool = False
) -> Summary:
    launched_s = monotonic()
    require_no_drivers(scenario)
    info = _prepare(scenario, out)
    recorder = Recorder(info, LogWriter.create(out, info) if out else None, launched_s)
    return _record(recorder, lambda: simulate_into(recorder, scenario), watchers, show_progress)


def run_scenario(
    scenario: Scenario,
    out: Path | None,
    launcher_name: str = "process",
    watchers: Watchers = (),
    show_progress: bool = False,
) -> Summary:
    launched_s = monotonic()
    with closing(_launcher(launcher_name)) as launcher:
        info = _prepare(scenario, out)
        bundle = launcher.start(scenario, info)
        recorder = Recorder(info, LogWriter.create(out, info) if out else None, launched_s)
        # Each node designs its observer as it starts, and they share this machine's cores.
        wait_s = _LAUNCH_WAIT_S + len(info.nodes) * (0.5 + (len(info.states) / 200) ** 3)

        def conduct() -> None:
            with Station(bundle.keys, bundle.peer_count) as station:
                Conductor(bundle, station, recorder, launcher, wait_s).conduct()

        return _record(recorder, conduct, watchers, show_progress)


def coordinate_bundle(folder: Path, out: Path | None, wait_s: float, watchers: Watchers = ()) -> Summary:
    """Tick processes that someone else starts. An unfinished log of the same scenario is picked up."""
    launched_s = monotonic()
    bundle = read_bundle(folder, "coordinator")
    try:
        info = msgspec.convert(bundle.manifest.spec, RunInfo)
    except msgspec.ValidationError as error:
        raise damaged(folder / MANIFEST_FILE, error) from None
    warn(info.warnings)
    path = _log_in(out or folder / "runs", info) if out is None or out.is_dir() else out
    recorder = Recorder(info, (LogWriter.resume if path.exists() else LogWriter.create)(path, info), launched_s)

    def conduct() -> None:
        with Station(bundle.keys, bundle.peer_count) as station:
            Conductor(bundle, station, recorder, None, wait_s).conduct()

    # At a terminal, a bar; as a service, lines that say how the network is doing.
    at_terminal = sys.stderr.isatty()
    return _record(recorder, conduct, [*watchers, *([] if at_terminal else [StatusLines(info)])], at_terminal)


def require_no_drivers(scenario: Scenario) -> None:
    if any(sensor.drivers for sensor in scenario.sensors):
        raise InputError(
            f"{scenario.origin}: a simulation cannot read a driver. Use `byzobs run`, or remove driver."
        )


def _launcher(name: str) -> Launcher:
    if name not in LAUNCHERS:
        raise InputError(f"There is no launcher '{name}'. {suggestion(name, LAUNCHERS)}")
    if name == "docker":
        from deploy.containers.launcher import DockerLauncher

        return DockerLauncher()
    return ProcessLauncher()


def _prepare(scenario: Scenario, out: Path | None) -> RunInfo:
    require_new(out)
    require_runnable(scenario)
    for fault in scenario.faults:
        if fault.attack:
            load_attack(fault.attack)
    info = run_info(scenario)
    warn(info.warnings)
    return info


def _log_in(folder: Path, info: RunInfo) -> Path:
    """The folder's latest numbered log if it can be picked up, or else the next number."""
    numbers = [int(digits) for path in folder.glob("run-*.db") if (digits := path.stem[4:]).isdecimal()]
    latest = max(numbers, default=0)
    try:
        with RunLog(folder / f"run-{latest}.db") as log:
            if log.can_resume(info):
                return log.path
    except InputError:
        pass
    return folder / f"run-{latest + 1}.db"


def _record(recorder: Recorder, work: Callable[[], None], watchers: Watchers, show_progress: bool) -> Summary:
    recorder.on_row += watchers
    try:
        with ExitStack() as stack:
            if show_progress:
                advance = stack.enter_context(progress(recorder.info.name or "steps", recorder.info.steps))
                recorder.on_row.append(lambda row: advance(row.step))
            work()
    except KeyboardInterrupt:
        pass
    finally:
        summary = recorder.close()
    return summary
