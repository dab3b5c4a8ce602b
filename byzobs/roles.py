"""Splits a scenario: each node gets only what it may know, and the plant gets its model."""

from collections.abc import Callable

import msgspec
import numpy as np

from byzobs.arrays import square_root
from byzobs.bundle.specs import NodeSpec, PlantSensor, PlantSpec, Settings, SharedModel
from byzobs.data_sheet import DataSheet
from byzobs.errors import InputError
from byzobs.expected import worst_source_bias, worst_source_covariance
from byzobs.faults import LINK_FAULTS, PLANT_FAULTS, Fault
from byzobs.fusion.plan import fusion_spec
from byzobs.limits import MAX_RUN_IN_DEGREE, MAX_RUN_NODES
from byzobs.scenario.model import Scenario


def require_runnable(scenario: Scenario) -> None:
    network = scenario.network
    if len(network) > MAX_RUN_NODES:
        raise InputError(
            f"{scenario.origin}: the network has {len(network):,} nodes; a run takes at most {MAX_RUN_NODES:,}. "
            "`byzobs check` takes larger ones."
        )
    degrees = np.diff(network.in_starts)
    if degrees.max() > MAX_RUN_IN_DEGREE:
        raise InputError(
            f"{scenario.origin}: node {network.names[degrees.argmax()]} hears {degrees.max():,} others; "
            f"a run takes at most {MAX_RUN_IN_DEGREE:,}. Remove some of its links."
        )
    # An observer that cannot be designed is refused here, by name, and not later in some node's process.
    _ = scenario.designs


def shared_model(scenario: Scenario) -> SharedModel:
    plant, basis = scenario.plant, scenario.basis
    settings = Settings(
        f=scenario.f,
        modes=basis.modes,
        states=plant.states,
        filter=scenario.filter,
        rank_tolerance=scenario.rank_tolerance,
        seed=scenario.run.seed,
        initial_estimate=scenario.run.initial_estimate,
        healing=scenario.healing and scenario.filter != "mean",  # the baseline is the paper's
        exact_readings=scenario.has_truth and not scenario.noisy and not plant.simulator,
        vote=scenario.voting,
        owners=scenario.owners,
    )
    G = None if plant.B is None else basis.T_inv @ plant.B
    fusion = fusion_spec(scenario) if scenario.fusion else None
    worst_source, bias = worst_source_covariance(scenario), worst_source_bias(scenario)
    return SharedModel(settings, basis, worst_source, plant.Q, G, plant.inputs, fusion, bias)


def node_specs(
    scenario: Scenario, launcher_does: Callable[[Fault], bool] = lambda _: False, model: SharedModel | None = None
) -> dict[str, NodeSpec]:
    """A node acts out its faults itself, except those that the launcher does to it from outside."""
    model, network = model or shared_model(scenario), scenario.network
    own_faults: dict[str, list[Fault]] = {name: [] for name in network.names}
    for fault in scenario.faults:
        if not launcher_does(fault) and fault.kind not in PLANT_FAULTS:
            for name in network.names if fault.kind in LINK_FAULTS else fault.nodes:
                own_faults[name].append(fault)
    specs, owned = {}, {each.owner.node: each for each in scenario.inputs}
    for name in network.names:
        sensor = scenario.sensors[scenario.sensor_index[name]] if name in scenario.sensor_index else None
        specs[name] = NodeSpec(
            name=name,
            model=model,
            in_neighbours=tuple(network.in_neighbours(name)),
            out_neighbours=tuple(network.out_neighbours(name)),
            C=sensor.C if sensor else None,
            R=sensor.noise if sensor else None,
            gain=sensor.gain if sensor else None,
            faults=tuple(own_faults[name]),
            offset=sensor.offset if sensor else None,
            D=sensor.D if sensor else None,
            range=sensor.range if sensor else None,
            sheet=scenario.data_sheet(sensor) if sensor else None,
            law=owned[name].law if name in owned else None,
            recorded_input=owned[name].recording if name in owned else None,
        )
    return specs


def plant_spec(scenario: Scenario) -> PlantSpec:
    """The plant feeds every sensor that has no driver."""
    plant = scenario.plant
    fed = [sensor for sensor in scenario.sensors if not sensor.drivers]
    C = np.vstack([np.zeros((0, len(plant.A))), *(sensor.C for sensor in fed)])
    R_root = np.zeros((len(C), max((len(sensor.C) for sensor in fed), default=0)))
    offset, D = np.zeros(len(C)), np.zeros((len(C), plant.inputs.width if plant.inputs else 0))
    feeds: list[PlantSensor] = []
    row = 0
    for sensor in fed:
        channels = len(sensor.C)
        feeds += [PlantSensor(node, row, channels) for node in sensor.nodes]
        if sensor.R is not None:
            R_root[row : row + channels, :channels] = square_root(sensor.R)
        if sensor.offset is not None:
            offset[row : row + channels] = sensor.offset
        if sensor.D is not None and plant.inputs:
            D[row : row + channels] = sensor.D
        row += channels
    return PlantSpec(
        A=plant.A,
        x0=plant.x0,
        sensors=tuple(feeds),
        C=C,
        R_root=R_root if R_root.any() else None,
        seed=scenario.run.seed,
        Q_root=None if plant.Q is None else square_root(plant.Q),
        B=plant.B,
        inputs=None if scenario.inputs else plant.inputs,
        owners=() if plant.recording else scenario.owners,
        faults=tuple(_for_the_plant(fault, scenario) for fault in scenario.faults if fault.kind in PLANT_FAULTS),
        simulator=None if plant.recording else plant.simulator,
        states=plant.states if plant.simulator else (),
        dt=plant.dt if plant.simulator else None,
        recording=plant.recording,
        offset=offset if offset.any() else None,
        D=D if D.any() else None,
        sheet=DataSheet.stacked(
            [scenario.data_sheet(sensor) for sensor in fed], [len(sensor.C) for sensor in fed]
        ),
    )


def _for_the_plant(fault: Fault, scenario: Scenario) -> Fault:
    if fault.kind != "actuator":
        return fault
    value = np.zeros(len(scenario.columns_of(())))
    value[scenario.columns_of(fault.nodes)] = fault.value
    return msgspec.structs.replace(fault, value=tuple(value.tolist()))
