"""YAML for Docker: users' text stays text, and what the services share is written once."""

import re
from typing import Any

import yaml

Block = dict[Any, Any]


class Shared(dict[str, Any]):
    """Written at its first use, and referred to from then on."""


class _Merge:
    """The key `<<`."""


MERGE = _Merge()


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: object) -> bool:
        return not isinstance(data, Shared)

    def generate_anchor(self, node: yaml.Node) -> str:
        return "confined"

    def increase_indent(self, flow: bool = False, indentless: bool = False) -> None:
        super().increase_indent(flow, False)


def _represent_text(dumper: _Dumper, text: str) -> yaml.Node:
    # Compose v2 reads YAML 1.2, where 1e3 and 0o7 are numbers and PyYAML would leave them bare.
    bare = re.fullmatch(r"(\.?/|--|x-|[A-Za-z]{2})[\w./-]*", text, re.ASCII)
    return dumper.represent_scalar("tag:yaml.org,2002:str", text, None if bare else '"')


def _represent_list(dumper: _Dumper, items: list[Any]) -> yaml.Node:
    short = all(isinstance(item, str) for item in items) and sum(map(len, items)) < 80
    return dumper.represent_sequence("tag:yaml.org,2002:seq", items, flow_style=short)


_Dumper.add_representer(str, _represent_text)
_Dumper.add_representer(list, _represent_list)
_Dumper.add_representer(Shared, _Dumper.represent_dict)
_Dumper.add_representer(_Merge, lambda dumper, _: dumper.represent_scalar("tag:yaml.org,2002:merge", "<<"))


def literal(text: object) -> str:
    """Text in which Docker finds no variable."""
    return str(text).replace("$", "$$")


def as_yaml(comment: str, document: Block) -> str:
    return comment + yaml.dump(document, Dumper=_Dumper, sort_keys=False, width=1000)
