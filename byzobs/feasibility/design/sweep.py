"""How many sources a random network needs: the share that is r-feasible, against their number."""

import io
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from byzobs.feasibility.design.graphs import Family, critical_degree, critical_sources
from byzobs.scenario.network import Network
from byzobs.scenario.percolation import Percolation

PLOT_FORMATS = ("png", "svg", "pdf")
_BLUE, _VERMILION = "#0072B2", "#D55E00"  # of the Okabe–Ito palette, which colour-blind readers tell apart


@dataclass(frozen=True)
class Sweep:
    family: Family
    r: int
    needed: tuple[int, ...]  # for each network drawn, the number of random sources that made it feasible

    @property
    def threshold(self) -> float:
        """The paper's A_c for an Erdős–Rényi graph of this size and mean degree."""
        return critical_sources(self.family.nodes, self.family.link_probability, self.r)

    @property
    def too_sparse(self) -> bool:
        """Whether the paper expects nodes with under r neighbours, which only their own sensor can help."""
        return self.family.degree < critical_degree(self.family.nodes, self.r)

    def sources_for(self, share: float) -> int:
        return int(np.quantile(self.needed, share, method="inverted_cdf"))

    def shares(self) -> list[float]:
        """Entry k is the share of networks that are feasible with k sources."""
        return [float(count) / len(self.needed) for count in np.cumsum(np.bincount(self.needed))]

    def to_json(self) -> dict[str, Any]:
        return vars(self.family) | {
            "r": self.r,
            "trials": len(self.needed),
            "threshold": self.threshold,
            "shares": self.shares(),
        }


def sweep(family: Family, r: int, trials: int, seed: int, on_progress: Callable[[int], None]) -> Sweep:
    needed = []
    for trial in range(trials):
        network, _ = family.draw(0, np.random.default_rng([seed, trial]))
        needed.append(sources_needed(network, r))
        on_progress(trial + 1)
    return Sweep(family, r, tuple(needed))


def sources_needed(network: Network, r: int) -> int:
    """The least k for which the first k nodes percolate. More sources never hurt, so one pass finds it."""
    spread = Percolation(network, np.zeros(len(network), dtype=bool), r)
    needed = 0
    for node in range(len(network)):
        if spread.levels[node] < 0:
            spread.activate([node])
            needed = node + 1
    return needed


def plot(result: Sweep, file_format: str) -> bytes:
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator, PercentFormatter

    family, shares = result.family, result.shares()
    # Past 98 % lie the rare networks with a node that only its own sensor can help.
    right = min(family.nodes, 1.3 * max(result.sources_for(0.98), result.threshold) + 2)
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    label = f"{len(result.needed):,} {family.model} networks"
    axes.step([*range(len(shares)), family.nodes], [*shares, 1], where="post", color=_BLUE, lw=2, label=label)
    label = f"Erdős–Rényi threshold $A_c$ = {result.threshold:.3g}"
    axes.axvline(result.threshold, color=_VERMILION, linestyle="--", label=label)
    axes.set(
        title=f"{family.nodes:,} nodes, mean degree {family.degree:g}",
        xlabel="Sources, placed at random",
        ylabel=f"Networks that are {result.r}-feasible",
        xlim=(0, right),
        ylim=(-0.03, 1.03),
    )
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    image = io.BytesIO()
    figure.savefig(image, format=file_format, dpi=150)
    return image.getvalue()
