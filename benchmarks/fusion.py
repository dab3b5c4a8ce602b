"""LFRE, fusion and two central Kalman filters side by side, under each kind of fault.

Run as `python -m benchmarks.fusion [SCENARIO ...]`. With no scenario it takes three plants of its own, and
the two-area grid if its data is beside the checkout. The scenario's faults are replaced.

"Central" has every honest reading at once. "Limit" gets each reading as late as the fewest hops to a node make it,
so no network can do better.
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

from byzobs.arrays import Bools, Floats, Ints
from byzobs.attack_api import Attack, AttackView, Lie
from byzobs.faults import LIES, SENSOR_FAULTS, Fault
from byzobs.roles import plant_spec
from byzobs.scenario.build import make_scenario
from byzobs.scenario.load import load_scenario
from byzobs.scenario.model import Scenario
from byzobs.terminal import print_table, progress
from byzobs.user_code import register_function
from byzobs_lab.simulation import Simulation
from plant_sim.plant import Plant

RANGING = Path(__file__).resolve().parents[1] / "examples" / "ranging.toml"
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
        yield name, (Fault("custom", liar, attack=register_function(attack)),)
    for rate in (0.1, 0.3):
        yield f"constant, {rate:.0%} loss", (Fault("constant", liar), Fault("loss", rate=rate))
    yield "constant, delay 1", (Fault("constant", liar), Fault("delay", steps=1))


@dataclass(frozen=True)
class Errors:
    """RMS of ‖x̂ − x‖ once settled: for each regular node, but `central` is the same for all."""

    lfre: Floats
    fused: Floats
    central: float
    limit: Floats
    fallback_share: float

    @property
    def ratio(self) -> float:
        """The worst node's error over the central filter's."""
        return float(self.fused.max() / self.central)

    @property
    def over_limit(self) -> float:
        return overall(self.fused) / overall(self.limit)


def overall(errors: Floats) -> float:
    return float(np.sqrt(np.mean(errors**2)))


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
        states = np.array(
            [[actor.lfre.estimate() for actor in regular], [actor.node.estimate() for actor in regular]]
        )
    count = steps + 1 - settled
    lfre, fused = np.sqrt(squares / count)
    central = CentralFilter(scenario, steps)
    limit = np.array([central.error(settled, actor.spec.name) for actor in regular])
    return Errors(lfre, fused, central.error(settled), limit, fallbacks / count / len(regular))


class CentralFilter:
    """One steady-state Kalman predictor with every honest sensor, on the same noise, made with SciPy alone."""

    def __init__(self, scenario: Scenario, steps: int) -> None:
        model, plant = scenario.plant, Plant(plant_spec(scenario))
        honest = [node for node in scenario.sensor_index if node not in scenario.faulty]
        sensors = [scenario.sensors[scenario.sensor_index[node]] for node in honest]
        self._origins = np.repeat(honest, [len(sensor.C) for sensor in sensors])
        self._graph = nx.DiGraph(scenario.network.edges())
        self._steps_per_hop = 1 + max((f.steps or 0 for f in scenario.faults if f.kind == "delay"), default=0)
        self._A, self._Q = model.A, model.Q
        self._C, self._R = np.vstack([s.C for s in sensors]), scipy.linalg.block_diag(*(s.R for s in sensors))
        self._P = scipy.linalg.solve_discrete_are(self._A.T, self._C.T, self._Q, self._R)
        # Errors are followed in place of estimates, so that a known input drops out.
        channels = np.r_[tuple(plant.spans[node] for node in honest)]
        rows = [np.concatenate([truth, readings[channels]]) for truth, readings in map(plant.at, range(steps + 1))]
        states, readings = np.hsplit(np.array(rows), [len(self._A)])
        self._v, self._w = readings - states @ self._C.T, states[1:] - states[:-1] @ self._A.T
        if model.inputs is not None:
            self._w -= [model.B @ model.inputs.row(min(step, model.inputs.rows - 1)) for step in range(steps)]
        self._errors = states.copy()
        K = self._gain(self._P, np.ones(len(self._C), dtype=bool))
        for step in range(steps):
            self._errors[step + 1] = self._next(self._errors[step], K, step)

    def error(self, settled: int, node: str | None = None) -> float:
        """The RMS of ‖x̂ − x‖. With a node, each reading arrives as late as it would there."""
        delays = np.zeros(len(self._origins), dtype=int)
        if node is not None:
            hops = nx.shortest_path_length(self._graph, target=node)
            delays += [self._steps_per_hop * hops.get(origin, 0) for origin in self._origins]
        steps = np.arange(settled, len(self._errors)) - delays.max()
        errors, P = self._errors[steps], self._P
        for age in reversed(range(delays.max())):
            K = self._gain(P, delays <= age)
            errors, P = self._next(errors, K, steps), self._A @ (P - K @ self._C @ P) @ self._A.T + self._Q
            steps = steps + 1
        return overall(np.linalg.norm(errors, axis=1))

    def _gain(self, P: Floats, there: Bools) -> Floats:
        C, K = self._C[there], np.zeros_like(self._C.T)
        K[:, there] = P @ C.T @ np.linalg.inv(C @ P @ C.T + self._R[np.ix_(there, there)])
        return K

    def _next(self, errors: Floats, K: Floats, step: int | Ints) -> Floats:
        return (errors - (errors @ self._C.T + self._v[step]) @ K.T) @ self._A.T + self._w[step]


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
@click.option("--fault", "only", multiple=True, help="Run only the rows whose label contains this text.")
def main(files: tuple[Path, ...], steps: int, only: tuple[str, ...]) -> None:
    if not files and not GRID.exists():
        print(f"The two-area grid is left out, because its data is absent: there is no {GRID}.")
    scenarios = [load_scenario(file) for file in files or [GRID] * GRID.exists()]
    for scenario in scenarios if files else [*scenarios, planar_target(), mass_chain(), load_scenario(RANGING)]:
        name, faults, rows = scenario.name or Path(scenario.origin).stem, list(fault_table(scenario)), []
        faults = [row for row in faults if any(text in row[0] for text in only or [""])]
        with progress(name, len(faults)) as advance:
            for label, acted in faults:
                errors = measure(scenario.varied(faults=acted), steps)
                sizes = [overall(errors.lfre), overall(errors.fused), errors.central, overall(errors.limit)]
                ratios = [f"{value:.2f}" for value in (errors.over_limit, (errors.fused / errors.limit).max())]
                rows.append([label, *(f"{size:.3g}" for size in sizes), *ratios, f"{errors.fallback_share:.1%}"])
                advance(len(rows))
            slowdown = time_ratio(scenario)
        print(f"\n{name}: RMS error over steps {SETTLED_STEP} to {steps}. A step takes {slowdown:.1f} × LFRE's.")
        print_table(
            ["fault", "LFRE", "fusion", "central", "limit", "fusion / limit", "worst node", "fell back"], rows
        )


if __name__ == "__main__":
    main()
