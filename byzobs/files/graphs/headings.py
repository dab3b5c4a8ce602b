"""What the headings of an edge list say: which columns are the ends of a link, and which links run both ways."""

import re

from byzobs.errors import InputError
from byzobs.files.tables.cells import folded
from byzobs.files.text import shown

_SENDS = "from|source|src|sender|tx|origin|von|parent"
_HEARS = "to|target|dst|dest|destination|receiver|rx|nach|child"
_SUFFIX = r"(?:[ _-]?(?:node|id|name))*"
_SENDER = re.compile(rf"(?:node[ _-]?)?(?:{_SENDS}){_SUFFIX}")
_RECEIVER = re.compile(rf"(?:node[ _-]?)?(?:{_HEARS}){_SUFFIX}")
_NODE_WORDS = r"(?:bus|node|id|name|no|nr|number|station|site|mote|device|sensor|vertex|junction|addr|address)*"
# Words that mark the two ends when the rest of both headings is the same, as in "Start bus" and "End bus".
_END_WORDS = (
    (_SENDS, _HEARS),
    (
        "start|sending|transmitter|upstream|tail|de|van|desde",
        "end|receiving|receiver|downstream|head|vers|naar|hasta",
    ),
    ("f|fr", "t|to"),
)
_ORDINALS = (("1", "2"), ("a", "b"), ("i", "j"), ("u", "v"), ("0", "1"))
_TRUE, _FALSE = ("true", "yes", "y", "1", "1.0"), ("false", "no", "n", "0", "0.0")
_BOTH_WAYS = ("undirected", "mutual", "both", "bidirectional", "two-way", "duplex", "<->", "↔")
_ONE_WAY = ("", "directed", "forward", "unidirectional", "one-way", "->", "→")

WEIGHT = re.compile(r"weight|w|value|pdr|prr|ratio|delivery.*|link|connected")
DIRECTION = re.compile(r"(?:edge|link)?[ _]?(?:type|kind)|direction|(?:un)?directed|bidirectional|two.way|mutual")
IN_SERVICE = re.compile(r"(?:br_)?status|in.?service|enabled|active")


def named_ends(headings: list[str]) -> tuple[int, int] | None:
    """The columns of the sender and the receiver, where the headings say which is which."""
    names = [folded(heading) for heading in headings]
    sender, receiver = (matching(pattern, names) for pattern in (_SENDER, _RECEIVER))
    if sender is not None and receiver is not None:
        return sender, receiver
    for sends, hears in _END_WORDS:
        senders, receivers = _stems(headings, sends), _stems(headings, hears)
        stems = [stem for stem in senders if stem in receivers and senders[stem] != receivers[stem]]
        of_nodes = [stem for stem in stems if re.fullmatch(_NODE_WORDS, stem) and (stem or sends != "f|fr")]
        if of_nodes or (len(stems) == 1 and "from" in names[senders[stems[0]]]):
            stem = (of_nodes or stems)[0]
            return senders[stem], receivers[stem]
    return None


def numbered_ends(headings: list[str]) -> tuple[int, int] | None:
    """The columns of a pair of headings such as "bus1" and "bus2", or "u" and "v"."""
    for first, second in _ORDINALS:
        senders, receivers = _stems(headings, first), _stems(headings, second)
        for stem in senders:
            if stem in receivers and (first in "iu" or stem) and re.fullmatch(f"(?:end)?{_NODE_WORDS}s?", stem):
                return senders[stem], receivers[stem]
    return None


def matching(pattern: re.Pattern[str], names: list[str]) -> int | None:
    return next((at for at, name in enumerate(names) if pattern.fullmatch(name)), None)


def runs_both_ways(heading: str, cell: str) -> bool:
    """What a cell in the column of directions says. A column of types may hold anything else."""
    word = folded(cell)
    if word in _BOTH_WAYS or word in _ONE_WAY or heading.endswith(("type", "kind")):
        return word in _BOTH_WAYS
    if heading == "direction" or word not in _TRUE + _FALSE:
        raise InputError(f"{shown(cell.strip())} is no direction. Write directed or undirected.")
    return (word in _TRUE) != (heading == "directed")


def is_switched_off(cell: str) -> bool:
    return folded(cell) in (*_FALSE, "off", "open", "down")


def _stems(headings: list[str], words: str) -> dict[str, int]:
    """For each heading that starts or ends with one of the words: the rest of it, and its column."""
    stems: dict[str, int] = {}
    for at, heading in enumerate(headings):
        parts = re.findall(r"[^\W\d_]+|\d+", folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading[:100])))
        if parts and (joined := re.fullmatch(rf"({words})(bus|node)|(bus|node)({words})", parts[0])):
            parts[:1] = filter(None, joined.groups())
        for word, rest in ((parts[:1], parts[1:]), (parts[-1:], parts[:-1])):
            if word and re.fullmatch(words, word[0]):
                stems.setdefault("".join(rest), at)
    return stems
