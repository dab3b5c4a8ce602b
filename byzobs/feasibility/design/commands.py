"""`byzobs repair`, `generate` and `sweep`."""

import shlex
from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np

from byzobs.errors import InputError, listed
from byzobs.feasibility.design.generate import generate_scenario, usual_degree
from byzobs.feasibility.design.graphs import MODELS, RANDOM, Family
from byzobs.feasibility.design.radio import LEAST_DELIVERY
from byzobs.feasibility.design.repair import GUARANTEES, Repair, needed_robustness
from byzobs.feasibility.design.repair import repair as repair_scenario
from byzobs.feasibility.design.sweep import PLOT_FORMATS, plot
from byzobs.feasibility.design.sweep import sweep as sweep_family
from byzobs.feasibility.explain import TURN_ON_FUSION
from byzobs.feasibility.robustness import robustness
from byzobs.feasibility.warnings import guarantee_warnings
from byzobs.limits import MAX_SCENARIO_BYTES
from byzobs.options import PATH, json_option, scenario_argument
from byzobs.output import create_new, require_new
from byzobs.scenario.load import load_scenario
from byzobs.scenario.model import Scenario
from byzobs.scenario.write import write_scenario
from byzobs.terminal import plain, print_json, progress, say, warn
from byzobs.wording import counted

_MOST_ADDITIONS = 60

_guarantee_option = click.option(
    "--guarantee",
    default=GUARANTEES[0],
    show_default=True,
    type=click.Choice(GUARANTEES),
    help="The verdict wanted.",
)
_f_option = click.option("--f", "f", default=1, type=click.IntRange(0, 1000), help="Liars to tolerate.")
_nodes_option = click.option("--nodes", required=True, type=int, help="How many nodes.")
_seed_option = click.option("--seed", default=0, type=click.IntRange(0, 2**63 - 1), help="Picks the network.")


@click.command(context_settings={"show_default": True})
@_nodes_option
@click.option("--out", required=True, type=PATH, help="The new scenario file.")
@click.option("--model", default="growth", type=click.Choice(MODELS), help="How links are drawn.")
@_f_option
@click.option("--sources", type=int, help="How many nodes measure the plant.  [default: enough for f]")
@click.option("--degree", type=float, help="In-neighbours per node.  [default: enough for f]")
@click.option("--liars", type=int, help="How many nodes lie.  [default: f]")
@_seed_option
def generate(
    nodes: int,
    out: Path,
    model: str,
    f: int,
    sources: int | None,
    degree: float | None,
    liars: int | None,
    seed: int,
) -> None:
    """Write a scenario with a generated network. growth and attachment are always guaranteed."""
    require_new(out)
    scenario = generate_scenario(nodes, f=f, model=model, sources=sources, degree=degree, liars=liars, seed=seed)
    _save(scenario, out, f"Made by byzobs generate, with seed {seed}.")
    r = robustness(scenario)
    sizes = (nodes, "node"), (len(scenario.network.senders), "link"), (len(scenario.sensor_index), "source")
    verdict = "guaranteed" if r is None or r > 3 * f else f"not guaranteed (robustness {r} of {3 * f + 1})"
    click.echo(plain(f"Wrote {out}: {listed(counted(*size) for size in sizes)}; {verdict} for f = {f}."))
    warn(guarantee_warnings(scenario))


@click.command()
@scenario_argument
@click.option("--out", type=PATH, help="The new scenario file. Without it, only propose.")
@_guarantee_option
@click.option("--sensors-only", is_flag=True, help="Add sensors, and leave the links as they are.")
@click.option("--no-fusion", is_flag=True, help="Add sensors, even where turning fusion on would do.")
@json_option
def repair(
    file: Path, out: Path | None, guarantee: str, sensors_only: bool, no_fusion: bool, as_json: bool
) -> None:
    """Add the few links that a guarantee needs. Where links cannot do it, turn fusion on or add sensors."""
    require_new(out)
    scenario = load_scenario(file, allow_undetectable=True)
    with progress("Additions tried", None) as advance:
        found = repair_scenario(
            scenario, guarantee, sensors_only=sensors_only, offer_fusion=not no_fusion, on_progress=advance
        )
    if out:
        _save(found.scenario, out, plain(f"{file.name}, mended by byzobs repair."))
    warn([*found.notes, *guarantee_warnings(found.scenario)])
    say(_repair_text(found, guarantee, sensors_only, out), stderr=as_json)
    if as_json:
        print_json(
            {
                "robustness": robustness(found.scenario),
                "links": found.links,
                "two_way": found.two_way,
                "length": found.length,
                "fusion": found.turns_fusion_on,
                "delivery": found.delivery,
                "sensors": [{"node": node, "sensor": sensor} for node, sensor in found.sensors],
            }
        )


def _repair_text(found: Repair, guarantee: str, sensors_only: bool, out: Path | None) -> Iterator[str]:
    goal = f"{guarantee} for f = {found.scenario.f}"
    amounts = (len(found.sensors), "sensor"), (len(found.links), "link")
    additions = " and ".join(counted(*amount) for amount in amounts if amount[0])
    if found.turns_fusion_on:
        yield (
            f"{TURN_ON_FUSION}{additions and f', and add {additions},'} to make it guaranteed for "
            f"f = {found.scenario.f}. The sensors that you have are then enough. To add sensors instead, use "
            "--no-fusion."
        )
    elif additions:
        yield f"Add {additions} to make it {goal}."
    else:
        yield f"Nothing to add: the network is already {goal}." + (f" Wrote a copy to {out}." if out else "")
        return
    for sensor in dict.fromkeys(sensor for _, sensor in found.sensors):
        nodes = [node for node, its in found.sensors if its == sensor]
        yield f"Give {sensor} to: {listed(nodes, _MOST_ADDITIONS)}."
    if found.links:
        arrow, kind = ("<->", "Links, both ways") if found.two_way else ("->", "Links, from sender to hearer")
        shares = [f" (delivers {ratio:.0%})" for ratio in found.delivery or ()] or [""] * len(found.links)
        texts = (f"{ends[0]} {arrow} {ends[1]}{share}" for ends, share in zip(found.links, shares, strict=True))
        length = f" Total length {found.length:.4g}." if found.length else ""
        yield f"{kind}: {listed(texts, _MOST_ADDITIONS)}.{length}"
    if delivery := found.scenario.network.delivery:
        least = min(LEAST_DELIVERY, delivery.minimum)
        if found.links:
            yield (
                f"These are the best measured links, but they deliver less than min_delivery "
                f"({delivery.minimum:.0%}). Improve them, or use --sensors-only."
            )
        if found.sensors and not sensors_only:
            yield f"Sensors are needed where no measured link would do. A link must deliver at least {least:.0%}."
    if out:
        yield f"Wrote {out}. Next: `byzobs simulate {shlex.quote(str(out))}` runs it."
    else:
        yield "Nothing was written. Add --out mended.toml to save the mended scenario."


@click.command(context_settings={"show_default": True})
@_nodes_option
@click.option("--out", type=PATH, help="The new plot: .png, .svg or .pdf.")
@click.option("--model", default=RANDOM[0], type=click.Choice(RANDOM), help="How links are drawn.")
@_f_option
@_guarantee_option
@click.option("--degree", type=float, help="Mean number of neighbours.  [default: enough for f]")
@click.option("--trials", default=200, type=click.IntRange(1, 100_000), help="Networks to draw.")
@_seed_option
@json_option
def sweep(
    nodes: int,
    out: Path | None,
    model: str,
    f: int,
    guarantee: str,
    degree: float | None,
    trials: int,
    seed: int,
    as_json: bool,
) -> None:
    """Plot the share of random networks that are feasible, against the number of sources."""
    require_new(out)
    if out and out.suffix[1:].lower() not in PLOT_FORMATS:
        raise InputError(f"{out}: cannot tell the format. End the name in .png, .svg or .pdf.")
    r = needed_robustness(guarantee, f)
    family = Family(model, nodes, usual_degree(model, nodes, r) if degree is None else degree)
    with progress("Networks drawn", trials) as advance:
        result = sweep_family(family, r, trials, seed, advance)
    if out:
        create_new(out, plot(result, out.suffix[1:].lower()))
    if result.too_sparse:
        warn([f"at this degree some nodes have under {r} neighbours, so the threshold does not apply."])
    summary = (
        f"Of {counted(trials, f'{model} network')} of {nodes:,} nodes and mean degree {family.degree:g}, half "
        f"are {guarantee} for f = {f} with {counted(result.sources_for(0.5), 'random source')}, and 95 % with "
        f"{result.sources_for(0.95):,}. The Erdős–Rényi threshold is {result.threshold:.3g}."
    )
    say([summary + (f" Wrote {out}." if out else "")], stderr=as_json)
    if as_json:
        print_json(result.to_json())


def _save(scenario: Scenario, out: Path, comment: str) -> None:
    network = scenario.network
    id_bytes = np.array([len(name) + (3 if name.isdecimal() else 5) for name in network.names])
    link_bytes = id_bytes[network.senders].sum() + id_bytes[network.receivers].sum()
    if 1.05 * (link_bytes + id_bytes.sum()) + 40 * len(network.positions) > MAX_SCENARIO_BYTES:
        raise InputError(
            f"{out}: {len(network.senders):,} links do not fit in a file of {MAX_SCENARIO_BYTES >> 20} MiB. "
            "Use a smaller network, or take a repair's links from --json and add them to your edge list."
        )
    for file in write_scenario(scenario, out, comment):
        say([f"Wrote {file}, which {out.name} needs beside it."], stderr=True)
