"""Start-up, scale, and how the cost of `simulate` grows."""

from statistics import median

from benchmarks.lock_step import bare_loop, logged
from benchmarks.networks import ring_scenario
from byzobs import run, simulate

REPEATS = 3
ROUNDS = 200


def under_attack(nodes: int) -> tuple[float, float]:
    """Steps per second, and seconds of start-up."""
    summary = logged(run, ring_scenario(nodes, ROUNDS, liar=True))
    print(
        f"{nodes} nodes under attack: {summary.verdict}, {summary.steps_per_second:.1f} steps/s, "
        f"started in {summary.startup_seconds:.1f} s"
    )
    return summary.steps_per_second, summary.startup_seconds


def simulated_cost_s(nodes: int, steps: int, states: int = 8) -> float:
    """Seconds per node and step."""
    return 1 / nodes / logged(simulate, ring_scenario(nodes, steps, states)).steps_per_second


def cost_ratio(large: tuple[int, ...], small: tuple[int, ...]) -> float:
    """The two take turns, since a shared machine's speed drifts."""
    return median(simulated_cost_s(*large) / simulated_cost_s(*small) for _ in range(REPEATS))


def main() -> None:
    rate_50, startup_s = under_attack(50)
    for how, name in (("fork", "forked"), ("exec", "spawned")):
        bare_s = bare_loop(50, 1, how)[0]
        print(f"  start-up takes {startup_s / bare_s:.2f} × that of the {name} bare loop ({bare_s:.2f} s)")
    print(f"  per node, a step costs {50 * rate_50 / (200 * under_attack(200)[0]):.2f} × as much at 200 as at 50")
    small_s = median(simulated_cost_s(50, 600) for _ in range(REPEATS))
    print(f"simulate, 50 nodes: {1e6 * small_s:.0f} µs per node and step")
    print(f"  per node, a step at 5,000 nodes: {cost_ratio((5000, 40), (500, 40)):.2f} × at 500")
    print(f"  a step with 200 states in 100 modes: {cost_ratio((50, 600, 200), (50, 600, 8)):.2f} × with 8")


if __name__ == "__main__":
    main()
