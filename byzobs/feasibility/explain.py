"""A check's result in words, for a reader who has not seen the paper."""

from collections.abc import Mapping, Sequence

from byzobs.errors import listed
from byzobs.feasibility.facts import CheckFacts, ModeCheck
from byzobs.feasibility.impossible.cuts import PairCut
from byzobs.feasibility.uninformed import UninformedMode
from byzobs.wording import capitalised, counted, nodes_text

_MOST_MODES = 4
_SEARCHES = {
    "critical_sets": "the sets of sensors that the network cannot do without",
    "smallest_cut": "the narrowest bottleneck",
    "pair_cut": "a proof of impossibility",
}
TURN_ON_FUSION = "Set fusion = true under [estimator]"


def explain(result: CheckFacts) -> list[str]:
    """Paragraphs: the verdict first, and the next step last."""
    sentences = [_headline(result)]
    if result.guaranteed_by == "fusion":
        sentences += [_by_fusion(result), _why_not_lfre(result)]
    else:
        sentences += [_robustness(result), *_weak_modes(result), _by_fusion(result)]
    if result.cut:
        sentences.append(pair_cut_text(result.cut, [mode.name for mode in result.modes]))
    sentences += [
        *_small_critical_sets(result),
        *_uninformed(result),
        _expected_error(result.expected_error),
        _spare_nodes(result),
        _largest_f(result),
        _bottleneck(result),
        _cut_short(result),
        result.fusion["text"] if result.fusion else "",
        result.closed_loop.text if result.closed_loop else "",
        _next_step(result),
    ]
    return [sentence for sentence in sentences if sentence]


def pair_cut_text(cut: PairCut, mode_names: Sequence[str]) -> str:
    modes = listed((mode_names[mode] for mode in cut.modes), 3)
    first, second = cut.halves
    start = f"Cut off: {nodes_text(cut.cut_off)}. No sensors there reveal {modes}, and "
    if not first:
        return start + "no link leads there from a node whose sensor does."
    if not second:
        return start + f"all information about it comes through {nodes_text(first)}, where the liars may be."
    return start + (
        f"all information about it comes through two groups: {nodes_text(first)} and {nodes_text(second)}. "
        "Either group could be the liars, so when they disagree, nobody can tell which to believe."
    )


def uninformed_text(mode: UninformedMode, f: int) -> str:
    """One sentence on what is wrong, and one on its effect. It starts in lower case."""
    if not mode.sources:
        reach = "reaches nobody, because no node's own sensor reveals it"
    elif mode.sources <= 2 * f:
        reach = (
            f"reaches nobody beyond its {counted(mode.sources, 'source')}, because sharing it takes {2 * f + 1}"
        )
    else:
        reach = f"never reaches {nodes_text(mode.nodes)} from {counted(2 * f + 1, 'informed neighbour')}"
    effects = [f"it needs {counted(mode.settling_steps, 'step')} to shrink a thousandfold"] * mode.slow
    effects += ["noise keeps it moving"] * mode.noise_driven
    return (
        f"{mode.name}, which moves {listed(mode.states, 4)}, {reach}. It is stable, but {' and '.join(effects)}. "
        "A node that cannot learn it lets its estimate of it decay to zero, and is wrong by the whole mode."
    )


def _headline(result: CheckFacts) -> str:
    where = "in total" if result.adversaries == "total" else "among each node's neighbours"
    liars = f"{counted(result.f, 'liar')} {where}" if result.f else "no liars"
    by = ", by fusion" if result.guaranteed_by == "fusion" else ""
    learnt, caveat = "the whole state", ""
    if result.uninformed:
        learnt = "each mode that does not die away"
        nobody = any(mode.sources <= 2 * result.f for mode in result.uninformed)
        caveat = (
            f" But {counted(len(result.uninformed), 'slow or noise-driven mode')} cannot be shared with "
            f"{'anyone' if nobody and len(result.uninformed) == 1 else 'every node'}, so the estimates will miss "
            "part of the state."
        )
    return {
        "guaranteed": f"guaranteed: with {liars}, every honest node learns {learnt}{by}.{caveat}",
        "honest-setup": f"honest-setup: safe with {liars}, but only if nobody misbehaves during the set-up, "
        f"the first steps in which nodes choose whom to listen to.{caveat}",
        "impossible": f"impossible: with {liars}, no algorithm can give every honest node the state.",
        "unknown": f"unknown: with {liars}, byzobs cannot give every honest node the state as it is set up. "
        "No proof was found that every other algorithm fails too.",
    }[result.verdict]


def _robustness(result: CheckFacts) -> str:
    f = result.f
    if result.robustness is None:
        if not any(mode.unstable for mode in result.modes):
            return "Every mode of the plant dies away, so the verdict asks nothing of the network."
        return "Each node's own sensor reveals every mode that does not die away, so it need not trust anyone."
    needs = f"{2 * f + 1} to outvote the liars, and {3 * f + 1} if they may also disturb the set-up"
    return (
        f"Robustness is {result.robustness}. A mode is one independent motion of the plant, and its sources "
        "are the nodes that measure it. Robustness r means that each lasting mode reaches every node "
        f"when a node waits to hear it from r neighbours. f = {f} needs {needs if f else 1}."
    )


def _why_not_lfre(result: CheckFacts) -> str:
    return (
        f"Without fusion there would be no guarantee. That method, LFRE, needs sources: nodes whose own sensor "
        f"reveals a whole mode. Its robustness here is {result.robustness}, and it needs {3 * result.f + 1}."
    )


def _by_fusion(result: CheckFacts) -> str:
    """Where fusion is off, it is mentioned only if it would help, or if nothing else could."""
    guarantee = result.fusion_guarantee
    if guarantee is None:
        return ""
    if result.fusion is not None:
        return guarantee.text
    if guarantee.holds:
        return f"{TURN_ON_FUSION}, and the verdict becomes guaranteed. {guarantee.text}"
    sourceless = any(mode.decides and not mode.sources for mode in result.modes)
    if sourceless or guarantee.obstacle == "too-many-liars":
        return f"With fusion = true, nodes combine the readings of several sensors. {guarantee.text}"
    return ""


def _weak_modes(result: CheckFacts) -> list[str]:
    weak = [mode for mode in result.modes if mode.decides and mode.at_risk]
    weak.sort(key=lambda mode: mode.robustness or 0)
    return _first_few([_weak_mode(mode, result.f) for mode in weak[:_MOST_MODES]], len(weak))


def _first_few(sentences: list[str], modes: int) -> list[str]:
    more = modes - len(sentences)
    return sentences + [f"The same holds for {counted(more, 'more mode')}."] * bool(more)


def _weak_mode(mode: ModeCheck, f: int) -> str:
    name = f"{capitalised(mode.name)}, which moves {listed(mode.states, 4)},"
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


def _uninformed(result: CheckFacts) -> list[str]:
    modes = result.uninformed
    if not modes:
        return []
    cure = f"To have such a mode estimated, give it {3 * result.f + 1} sources that reach every node."
    if result.fusion_would_inform:
        cure = f"{TURN_ON_FUSION}: the sensors together reveal what none reveals alone."
    elif result.fusion is not None:
        cure = f"Fusion estimates what the fused sensors show of such a mode, but with no guarantee. {cure}"
    sentences = [capitalised(uninformed_text(mode, result.f)) for mode in modes[:_MOST_MODES]]
    return [*_first_few(sentences, len(modes)), cure]


def _expected_error(errors: Mapping[str, float | None] | None) -> str:
    if errors is None:
        return ""
    known = {node: error for node, error in errors.items() if error is not None}
    endless = [node for node, error in errors.items() if error is None]
    parts = []
    if known:
        best, worst = min(known, key=known.__getitem__), max(known, key=known.__getitem__)
        span = f"from {known[best]:.3g} at node {best} to {known[worst]:.3g} at node {worst}"
        if f"{known[best]:.3g}" == f"{known[worst]:.3g}":
            span = f"{known[best]:.3g} at {nodes_text(list(known)) if endless else 'every node'}"
        parts.append(f"With this noise, the expected error (the RMS of ‖x̂ − x‖ once settled) is {span}.")
    if endless:
        parts.append(f"The error of {nodes_text(endless)} has no bound.")
    return " ".join(parts)


def _spare_nodes(result: CheckFacts) -> str:
    spare = result.spare_nodes
    if spare is None:
        fixed = not result.healing and result.safe and result.robustness is not None
        return "With healing = false, each node that is lost uses up one of the f faults." if fixed else ""
    liars = f"against {counted(result.f, 'liar')} " if result.f else ""
    if spare.count:
        count = f"Any {counted(spare.count, 'node')} can be lost, and the guarantee {liars}still holds."
    elif spare.exact:
        count = f"No node is spare: losing one can end the guarantee {liars}".rstrip() + "."
    else:
        count = "No node was shown to be spare."
    if not spare.exact:
        most = len(spare.breaking_set) - 1
        count += f" The true number may be up to {most:,}: the search stopped at its budget (see --budget)."
    some = "" if spare.complete else ", among those examined"
    return (
        f"{count} Without {nodes_text(spare.breaking_set)}, it no longer holds for {nodes_text(spare.cut_off)}. "
        f"The nodes that matter most{some}: {listed(spare.matter_most, 8)}."
    )


def _largest_f(result: CheckFacts) -> str:
    largest = result.largest_f
    if largest is None:
        return ""
    if largest.any_algorithm is None:
        return "No algorithm works on this network, even with no liars."
    bound = f"No algorithm tolerates more than {largest.any_algorithm}."
    if largest.guaranteed is None:
        return (
            f"{'Without fusion, ' * (result.fusion is None)}byzobs has no guarantee here, even for f = 0. {bound}"
        )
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
    if result.fusion_guarantee and result.fusion_guarantee.holds:
        return "Next: turn fusion on, and run `byzobs check SCENARIO` again."
    largest = result.largest_f
    lower = ""
    if largest and largest.guaranteed:
        lower = f" Or settle for f = {largest.guaranteed}."
    proof = " `byzobs prove SCENARIO` acts the attack out." if result.cut else ""
    return (
        "Next: `byzobs repair SCENARIO --out mended.toml` adds the links and sensors that a guarantee needs."
        f"{lower}{proof}"
    )
