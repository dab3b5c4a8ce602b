"""GraphML, streamed. Entities are refused, so a file can neither swell nor pull in another."""

import math
from array import array
from contextlib import suppress
from xml.etree.ElementTree import ParseError

import numpy as np
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser

from byzobs.errors import InputError
from byzobs.files.graphs.network_file import NetworkFile, check_size
from byzobs.files.sizes import MAX_XML_DEPTH, MAX_XML_TOKEN_CHARS
from byzobs.files.text import TextFile, shown

_LABELS = ("name", "label", "id")


def read_graphml(source: TextFile) -> NetworkFile:
    nodes = links = 0
    tail = ""
    for chunk in source.chunks():  # counting is far quicker than parsing
        text, tail = tail + chunk, chunk[-5:]
        nodes, links = nodes + text.count("<node "), links + text.count("<edge ")
        check_size(nodes=nodes, links=links)
    graph = _Graph()
    parser = DefusedXMLParser(target=graph)
    started = False
    try:
        for chunk in source.chunks():
            parser.feed(chunk if started else chunk.lstrip())
            started = True
            graph.chars_since_tag += len(chunk)
            if graph.chars_since_tag > MAX_XML_TOKEN_CHARS:
                raise InputError(f"an element is over {MAX_XML_TOKEN_CHARS:,} characters. Remove its data.")
        parser.close()
    except DefusedXmlException:
        raise InputError("the file declares XML entities, which are refused. Remove its DOCTYPE.") from None
    except ParseError as error:
        raise InputError(f"this is not well-formed XML ({error}). Export it again as GraphML.") from None
    return graph.network()


class _Graph:
    """Takes the parser's events."""

    def __init__(self) -> None:
        self.chars_since_tag = 0
        self._open: list[str] = []
        self._index: dict[str, int] = {}
        self._ends = array("i")
        self._one_way = array("b")
        self._defaults: list[bool | None] = []  # of each open graph
        self._declared: list[bool | None] = []  # of each outermost graph
        self._overridden = False
        self._attribute_of_key: dict[str, str] = {}
        self._values: dict[str, dict[str, str]] = {name: {} for name in ("x", "y", *_LABELS)}  # then by node
        self._nodes: list[str] = []
        self._attribute: str | None = None  # the one whose text is being read
        self._text = ""

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition("}")[2]
        parent = self._open[-1] if self._open else None
        self._open.append(tag)
        self.chars_since_tag = 0
        if len(self._open) > MAX_XML_DEPTH:
            raise InputError(f"elements are nested more than {MAX_XML_DEPTH} deep. Export a flat graph.")
        if parent is None and tag != "graphml":
            raise InputError(f"this XML starts with {shown(tag)}, so it is not GraphML. Export it as GraphML.")
        if tag == "edge" and parent == "graph":
            self._add_edge(attributes)
        elif tag == "node":
            self._nodes.append(attributes.get("id", "").strip())
            if parent == "graph":
                self._number(attributes, "id", "node")
        elif tag == "data" and parent == "node":
            self._attribute, self._text = self._attribute_of_key.get(attributes.get("key", "")), ""
        elif tag == "NodeLabel" and self._nodes:  # yEd's
            self._attribute, self._text = "label", ""
        elif tag == "key" and attributes.get("attr.name", "").lower() in self._values:
            self._attribute_of_key[attributes.get("id", "")] = attributes["attr.name"].lower()
        elif tag == "graph":
            self._open_graph(attributes)
        elif tag == "hyperedge":
            raise InputError("hyperedges are not supported. Write one edge for each link.")

    def data(self, text: str) -> None:
        if self._attribute and len(self._text) < 1000:
            self._text += text

    def end(self, _tag: str) -> None:
        tag = self._open.pop()
        if self._attribute and self._text.strip():
            self._values[self._attribute].setdefault(self._nodes[-1], self._text.strip())
        self._attribute = None
        if tag == "node":
            self._nodes.pop()
        elif tag == "graph":
            self._defaults.pop()

    def close(self) -> None:
        """The parser calls this at the end of the file."""

    def network(self) -> NetworkFile:
        if not self._index:
            raise InputError("the file holds no nodes. Export the graph again.")
        senders, receivers = np.array(self._ends, np.int32).reshape(-1, 2).T.copy()
        directed = self._declared[0]
        if self._overridden:
            both = np.array(self._one_way) == 0
            directed = not both.all()
            if directed:
                senders, receivers = np.append(senders, receivers[both]), np.append(receivers, senders[both])
                check_size(links=len(senders))
        labels = {
            attribute: [found.get(name, name) for name in self._index]
            for attribute in _LABELS
            if (found := self._values[attribute])
        }
        return NetworkFile(list(self._index), senders, receivers, directed, self._positions(), labels)

    def _positions(self) -> dict[str, tuple[float, float]]:
        positions = {}
        for name, text in self._values["x"].items():
            with suppress(ValueError, KeyError):  # a position only places a node in a drawing
                x, y = float(text), float(self._values["y"][name])
                if math.isfinite(x) and math.isfinite(y) and name in self._index:
                    positions[name] = x, y
        return positions

    def _open_graph(self, attributes: dict[str, str]) -> None:
        default = _flag(attributes, "edgedefault", {"directed": True, "undirected": False})
        if not self._defaults:
            self._declared.append(default)
        if len(self._declared) > 1:
            raise InputError("the file holds more than one graph. Keep one.")
        self._defaults.append(self._defaults[-1] if default is None and self._defaults else default)

    def _add_edge(self, attributes: dict[str, str]) -> None:
        self._ends.extend((self._number(attributes, "source", "edge"), self._number(attributes, "target", "edge")))
        one_way = self._defaults[-1]
        if "directed" in attributes:
            one_way = _flag(attributes, "directed", {"true": True, "1": True, "false": False, "0": False})
        self._overridden |= one_way != self._declared[0]
        self._one_way.append(one_way is not False)
        check_size(nodes=len(self._index), links=len(self._one_way))

    def _number(self, attributes: dict[str, str], key: str, element: str) -> int:
        name = attributes.get(key, "").strip()
        if not name:
            number = 1 + len(self._one_way if element == "edge" else self._index)
            raise InputError(f"{element} {number} has no {key}. Give it one.")
        if element == "node":
            check_size(nodes=len(self._index))
        return self._index.setdefault(name, len(self._index))


def _flag(attributes: dict[str, str], key: str, meanings: dict[str, bool]) -> bool | None:
    if key not in attributes:
        return None
    word = attributes[key].strip().lower()
    if word not in meanings:
        raise InputError(f"{key} is {shown(word)}. Write one of: {', '.join(meanings)}.")
    return meanings[word]
