"""Small parts of sentences, for the messages of every package."""

from collections.abc import Sequence

from byzobs.errors import listed


def counted(count: int, noun: str) -> str:
    """As in "1 node" and "1,200 nodes"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def nodes_text(nodes: Sequence[str], most: int = 8) -> str:
    """As in "node 3" and "nodes 3, 4". Past `most`, the rest are only counted."""
    return f"node{'' if len(nodes) == 1 else 's'} {listed(nodes, most)}" if nodes else "no node"


def capitalised(sentence: str) -> str:
    """Unlike str.capitalize, this leaves the capitals in the rest of the sentence."""
    return sentence[:1].upper() + sentence[1:]
