"""LFRE, fusion and a central Kalman filter side by side, under each kind of fault.

Run as `python -m benchmarks.fusion [SCENARIO ...]`. With no scenario it takes two plants of its own, and
the two-area grid if the reference folder is beside the checkout. The scenario's faults are replaced.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from time import process_time

import click
import networkx as nx
import numpy as np
import scipy.linalg
from threadpoolctl import threadpool_limits

from byzobs.arrays import Floats
from byzobs.attack_api import Attack, AttackView, Lie, register_attack
from byzobs.faults import LIES, SENSOR_FAULTS, Fault
from byzobs.roles import plant_spec
from byzobs.scenario.build import make_scenario
from byzobs.scenario.load import load_scenario
from byzobs.scenario.model import Scenario
from byzobs.terminal import print_table, progress
from byzobs_lab.simulation import Simulation
from plant_sim.plant import Plant

GRID = Path(__file__).resolve().parents[2] / "shared" / "cases" / "two-area-grid.toml"
SETTLED_STEP = 500


def ring(nodes: int) -> nx.Graph:
    """Nodes from 1, each linked to the four on either side."""
    return nx.relabel_nodes(nx.circulant_graph(nodes, [1, 2, 3, 4]), lambda node: node + 1)


def planar_target(nodes: int = 14) -> Scenario:
    """Six sensors see east and six see north, so no node can track alone."""
    A = np.kron([[1, 0.1], [0, 1]], np.eye(2))
    sensors = [{"nodes": list(range(axis, 13, 2)), "measures": [axis], "R": 0.25} for axis in (1, 2)]
    return make_scenario(
        A, ring(nodes), sensors, f=1, Q=[1e-6, 1e-6, 1e-4, 1e-4], name="planar target", fusion=True
    )


def mass_chain() -> Scenario:
    """Six lightly damped masses on springs, pushed by a known force. Each mass has two position sensors."""
    springs = scipy.linalg.toeplitz([2, -1, 0, 0, 0, 0])
    A = np.block([[np.zeros((6, 6)), np.eye(6)], [-4 * springs, -0.01 * springs]])
    sensors = [{"nodes": [mass, mass + 6], "measures": [mass], "R": 1e-4} for mass in range(1, 7)]
    plant = {"continuous": True, "dt": 0.05, "Q": [1e-10] * 6 + [1e-6] * 6, "B": np.eye(12)[:, [6]], "input": [1]}
    return make_scenario(A, ring(14), sensors, f=1, x0=[0.1] + [0] * 11, name="mass chain", fusion=True, **plant)


def attacks(deviations: Floats) -> dict[str, Attack]:
    """Liars that send honest estimates, and spoil only readings, by so little that no gate stops them."""

    def own(view: AttackView, offset: object) -> Lie:
        return Lie(readings={**view.readings, view.node: view.readings[view.node] + offset * deviations})

    def steps(view: AttackView) -> Floats:
        return np.arange(view.step - len(view.readings[view.node]), view.step)[:, None]

    return {
        "alters the relay": lambda view: Lie(
            readings={origin: rows + 3 * deviations.min() for origin, rows in view.readings.items()}
        ),
        "two-faced reading": lambda view: {
            name: own(view, 3 * (-1) ** number) for number, name in enumerate(view.neighbours)
        },
        "withholds its own": lambda view: own(view, np.nan),
        "withholds 9 in 10, then 3σ": lambda view: own(view, np.where(steps(view) % 100 < 90, np.nan, 3)),
        "reading + 0.3σ": lambda view: own(view, 0.3),
        "reading + 1σ": lambda view: own(view, 1),
        "reading + 3σ": lambda view: own(view, 3),
        "reading + 3σ, on and off": lambda view: own(view, 3 * (steps(view) // 150 % 2)),
        "reading + 2σ, a slow wave": lambda view: own(view, 2 * np.sin(steps(view) / 12)),
    }


def fault_table(scenario: Scenario) -> Iterator[tuple[str, tuple[Fault, ...]]]:
    """Each fault strikes the first sensor."""
    sensor = scenario.sensors[0]
    liar = sensor.nodes[:1]
    deviations = np.zeros(len(sensor.C)) if sensor.R is None else np.sqrt(np.diag(sensor.R))
    yield "none", ()
    for kind in LIES + SENSOR_FAULTS:
        if kind != "custom":
            yield kind, (Fault(kind, liar),)
    yield "drift, σ in 300 steps", (Fault("drift", liar, value=tuple(deviations / 300)),)
    for name, attack in attacks(deviations).items():
        yield name, (Fault("custom", liar, attack=register_attack(attack)),)
    for rate in (0.1, 0.3):
        yield f"constant, {rate:.0%} loss", (Fault("constant", liar), Fault("loss", rate=rate))
    yield "constant, delay 1", (Fault("constant", liar), Fault("delay", steps=1))


@dataclass(frozen=True)
class Errors:
    """RMS of ‖x̂ − x‖ once settled, for each regular node, and for the central filter."""

    lfre: Floats
    fused: Floats
    central: float
    fallback_share: float

    @property
    def ratio(self) -> float:
        """The worst node's error over the central filter's."""
        return float(self.fused.max() / self.central)


@threadpool_limits.wrap(limits=1)
def measure(scenario: Scenario, steps: int, settled: int = SETTLED_STEP) -> Errors:
    """One run gives both errors, since fusion never feeds LFRE."""
    simulation = Simulation(replace(scenario, fusion=True))
    regular = [actor for actor in simulation.actors if actor.spec.name not in scenario.faulty]
    squares, fallbacks, states = np.zeros((2, len(regular))), 0, None
    for row in islice(simulation.rows(), steps + 1):
        if states is not None and row.step >= settled:
            squares += np.sum((states - row.true_state()) ** 2, axis=2)
            fallbacks += int((states[0] == states[1]).all(axis=1).sum())
        nodes = [actor.node for actor in regular]
        states = np.array([[scenario.basis.T.dot(node.z) for node in nodes], [node.estimate() for node in nodes]])
    count = steps + 1 - settled
    lfre, fused = np.sqrt(squares / count)
    return Errors(lfre, fused, central_error(scenario, steps, settled), fallbacks / count / len(regular))


def central_error(scenario: Scenario, steps: int, settled: int) -> float:
    """One steady-state Kalman predictor with every honest sensor, on the same noise, made with SciPy alone."""
    model, plant = scenario.plant, Plant(plant_spec(scenario))
    honest = [node for node in scenario.sensor_index if node not in scenario.faulty]
    sensors = [scenario.sensors[scenario.sensor_index[node]] for node in honest]
    channels = np.r_[tuple(plant.spans[node] for node in honest)]
    A, C, R = model.A, np.vstack([s.C for s in sensors]), scipy.linalg.block_diag(*(s.R for s in sensors))
    P = scipy.linalg.solve_discrete_are(A.T, C.T, model.Q, R)
    L = A @ P @ C.T @ np.linalg.inv(C @ P @ C.T + R)
    estimate, squares = np.zeros(len(A)), []
    for step in range(steps + 1):
        truth, readings = plant.at(step)
        squares.append(np.sum((estimate - truth) ** 2))
        estimate = A @ estimate + L @ (readings[channels] - C @ estimate)
        if model.inputs is not None:
            estimate += model.B @ model.inputs.row(min(step, model.inputs.rows - 1))
    return float(np.sqrt(np.mean(squares[settled:])))


@threadpool_limits.wrap(limits=1)
def time_ratio(scenario: Scenario, steps: int = 500) -> float:
    """The processor time of a simulated step with fusion, over that without."""
    seconds = []
    for fusion in (True, False):
        rows = Simulation(replace(scenario, fusion=fusion)).rows()
        began_s = process_time()
        for _ in islice(rows, steps):
            pass
        seconds.append(process_time() - began_s)
    return seconds[0] / seconds[1]


@click.command()
@click.argument("files", nargs=-1, type=click.Path(exists=True, path_type=Path))
@click.option("--steps", default=1000, show_default=True, type=click.IntRange(min=SETTLED_STEP + 1))
def main(files: tuple[Path, ...], steps: int) -> None:
    scenarios = [load_scenario(file) for file in files or [GRID] * GRID.exists()]
    for scenario in scenarios if files else [*scenarios, planar_target(), mass_chain()]:
        name, faults, rows = scenario.name or Path(scenario.origin).stem, list(fault_table(scenario)), []
        with progress(name, len(faults)) as advance:
            for label, acted in faults:
                errors = measure(scenario.varied(faults=acted), steps)
                lfre, fused = (np.sqrt(np.mean(rms**2)) for rms in (errors.lfre, errors.fused))
                sizes = [f"{value:.3g}" for value in (lfre, fused, errors.central)]
                ratios = [f"{value:.2f}" for value in (fused / errors.central, errors.ratio)]
                rows.append([label, *sizes, *ratios, f"{errors.fallback_share:.1%}"])
                advance(len(rows))
            slowdown = time_ratio(scenario)
        print(f"\n{name}: RMS error over steps {SETTLED_STEP} to {steps}. A step takes {slowdown:.1f} × LFRE's.")
        print_table(["fault", "LFRE", "fusion", "central", "fusion / central", "worst node", "fell back"], rows)


if __name__ == "__main__":
    main()
