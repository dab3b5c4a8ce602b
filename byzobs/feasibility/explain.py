"""A check's result in words, for a reader who has not seen the paper."""

from collections.abc import Sequence

from byzobs.errors import listed
from byzobs.feasibility.facts import CheckFacts, ModeCheck
from byzobs.feasibility.impossible.cuts import PairCut

_MOST_MODES = 4
_SEARCHES = {
    "critical_sets": "the sets of sensors that the network cannot do without",
    "smallest_cut": "the narrowest bottleneck",
    "pair_cut": "a proof of impossibility",
}


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def nodes_text(nodes: Sequence[str]) -> str:
    return f"node{'' if len(nodes) == 1 else 's'} {listed(nodes, 8)}" if nodes else "no node"


def explain(result: CheckFacts) -> list[str]:
    sentences = [_headline(result), _robustness(result), *_weak_modes(result)]
    if result.cut:
        sentences.append(pair_cut_text(result.cut, [mode.name for mode in result.modes]))
    sentences += [*_small_critical_sets(result), _largest_f(result), _bottleneck(result), _cut_short(result)]
    fusion = result.fusion["text"] if result.fusion else ""
    return [sentence for sentence in (*sentences, fusion, _next_step(result)) if sentence]


def pair_cut_text(cut: PairCut, mode_names: Sequence[str]) -> str:
    modes = listed((mode_names[mode] for mode in cut.modes), 3)
    first, second = cut.halves
    start = f"Cut off: {nodes_text(cut.cut_off)}. No sensors there reveal {modes}, and "
    if not first:
        return start + "no link leads there from a node whose sensor does."
    if not second:
        return start + f"all news of it comes through {nodes_text(first)}, where the liars may be."
    return start + (
        f"all news of it comes through two groups: {nodes_text(first)} and {nodes_text(second)}. "
        "Either group could be the liars, so when they disagree there is no telling which to believe."
    )


def _headline(result: CheckFacts) -> str:
    where = "in total" if result.adversaries == "total" else "among each node's neighbours"
    liars = f"{counted(result.f, 'liar')} {where}" if result.f else "no liars"
    return {
        "guaranteed": f"guaranteed: with {liars}, every honest node learns the whole state.",
        "honest-setup": f"honest-setup: safe with {liars}, but only if nobody misbehaves during the set-up, "
        "the first steps in which nodes choose whom to listen to.",
        "impossible": f"impossible: with {liars}, no algorithm can give every honest node the state.",
        "unknown": f"unknown: with {liars}, byzobs cannot give every honest node the state. "
        "No proof was found that every other algorithm fails too.",
    }[result.verdict]


def _robustness(result: CheckFacts) -> str:
    f = result.f
    if result.robustness is None:
        return "Each node's own sensor reveals every motion that does not die away, so it need trust nobody."
    needs = f"{2 * f + 1} to outvote the liars, and {3 * f + 1} if they may also disturb the set-up"
    return (
        f"Robustness is {result.robustness}. A mode is one independent motion of the plant, and its sources "
        "are the nodes that measure it. Robustness r means that news of each lasting mode reaches everyone "
        f"when a node waits to hear it from r neighbours. f = {f} needs {needs if f else 1}."
    )


def _weak_modes(result: CheckFacts) -> list[str]:
    weak = [mode for mode in result.modes if mode.decides and mode.at_risk]
    weak.sort(key=lambda mode: mode.robustness or 0)
    sentences = [_weak_mode(mode, result.f) for mode in weak[:_MOST_MODES]]
    if len(weak) > _MOST_MODES:
        sentences.append(f"The same holds for {counted(len(weak) - _MOST_MODES, 'more mode')}.")
    return sentences


def _weak_mode(mode: ModeCheck, f: int) -> str:
    name = f"M{mode.name[1:]}, which moves {listed(mode.states, 4)},"
    if not mode.sources:
        return f"{name} has no source: no single node's sensor reveals all of it."
    if mode.blocked:
        trouble = f"never reaches {nodes_text(mode.blocked)} from {counted(2 * f + 1, 'informed neighbour')}"
    else:
        trouble = f"has no neighbour to spare for a silent liar on its way to {nodes_text(mode.at_risk)}"
    shortage = f" It has only {counted(len(mode.sources), 'source')}; a guarantee takes {3 * f + 1}."
    return f"{name} {trouble}.{shortage if len(mode.sources) <= 3 * f else ''}"


def _small_critical_sets(result: CheckFacts) -> list[str]:
    nodes = max((sum(map(len, mode.levels)) + len(mode.blocked) for mode in result.modes), default=0)
    small = [each for each in result.critical_sets if 0 < len(each.nodes) <= min(2 * result.f, nodes - 1)]
    return [
        f"Without {nodes_text(each.nodes)}, all the other sensors together miss part of "
        f"{listed((result.modes[mode].name for mode in each.modes), 3)}. Any algorithm needs "
        f"{2 * result.f + 1} such nodes, so more links alone cannot help."
        for each in small[:_MOST_MODES]
    ]


def _largest_f(result: CheckFacts) -> str:
    largest = result.largest_f
    if largest is None:
        return ""
    if largest.any_algorithm is None:
        return "No algorithm works on this network, even with no liars."
    bound = f"No algorithm tolerates more than {largest.any_algorithm}."
    if largest.guaranteed is None:
        return f"byzobs does not work on this network, even with no liars. {bound}"
    return f"Largest f: {largest.guaranteed} guaranteed, {largest.honest_setup} with an honest set-up. {bound}"


def _bottleneck(result: CheckFacts) -> str:
    cut = result.smallest_cut
    if cut is None or not cut.nodes or (result.cut and len(cut.nodes) <= 2 * result.f):
        return ""
    liars = counted((len(cut.nodes) + 1) // 2, "liar")
    return (
        f"The narrowest bottleneck found has {counted(len(cut.nodes), 'node')} ({listed(cut.nodes, 8)}), in "
        f"front of {nodes_text(cut.cut_off)}. So no algorithm can withstand {liars}."
    )


def _cut_short(result: CheckFacts) -> str:
    if not result.cut_short:
        return ""
    effect = "A longer one may turn unknown into impossible" if result.verdict == "unknown" else ""
    return (
        f"The search for {', and for '.join(_SEARCHES[search] for search in result.cut_short)} was cut short "
        f"at its budget ({result.budget_s:g} s; raise it with --budget). "
        f"{effect or 'The verdict and the robustness are exact all the same'}."
    )


def _next_step(result: CheckFacts) -> str:
    if result.verdict == "guaranteed":
        return "Next: `byzobs simulate SCENARIO` runs it, under the attacks in its [[fault]] tables."
    largest = result.largest_f
    lower = ""
    if largest and largest.guaranteed:
        lower = f" Or settle for f = {largest.guaranteed}."
    proof = " `byzobs prove SCENARIO` acts the attack out." if result.cut else ""
    return (
        "Next: `byzobs repair SCENARIO --out mended.toml` adds the links and sensors that a guarantee needs."
        f"{lower}{proof}"
    )
