"""The keys that say how to reach an MQTT broker or a Modbus server. No message here repeats a password."""

import re
from collections.abc import Mapping
from typing import Any

from byzobs.errors import InputError
from byzobs.scenario.tables.hosts import split_address
from byzobs.scenario.tables.table import TomlTable, shown

BROKER_KEYS = ("broker", "username", "password", "password_file", "tls", "ca_file")
NODE_MARK = "{node}"  # in a topic, it stands for the node's id
MAX_TEXT_BYTES = 1024  # of a topic, a user name or a password
_MQTT_PORT, _MQTT_TLS_PORT = 1883, 8883
_SERVER = re.compile(r"(\[[^\]]*\]|[^:]*)(?::([0-9]{1,5}))?")

Settings = dict[str, Any]


def read_server(key: str, text: str, default_port: int) -> str:
    """As "host:port", in the one spelling that lets two tables be compared."""
    example = f'Write it as in: {key} = "{key}.example:{default_port}"'
    if "@" in text:
        raise InputError(f"{key} holds a login. Give username and password as keys of their own. {example}")
    match = _SERVER.fullmatch(text)
    port = int(match[2] or default_port) if match else default_port
    try:
        host, _ = split_address(match[1] if match else text)
    except InputError:
        raise InputError(f"{key} is {shown(text)}, which is not an address. {example}") from None
    if not 0 < port < 65536:
        raise InputError(f"{key} has port {port}. Give one from 1 to 65535.")
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def host_and_port(server: str) -> tuple[str, int]:
    """The parts of what `read_server` gave."""
    host, _, port = server.rpartition(":")
    return host.strip("[]"), int(port)


def read_broker(table: TomlTable) -> Settings:
    table.require("broker", 'broker = "broker.example:1883"')
    text = (table.text("broker") or "").strip()
    secure = text.startswith("mqtts://") or "ca_file" in table
    tls = table.flag("tls", secure)
    if secure and not tls:
        raise InputError("tls is false, but ca_file or mqtts:// asks for TLS. Remove one of them.")
    address = re.sub("^(mqtts?|tcp)://", "", text).removesuffix("/")
    if "password" in table and "password_file" in table:
        raise InputError("give only one of password and password_file.")
    if ("password" in table or "password_file" in table) and "username" not in table:
        raise InputError('a password needs a user name. Add it, as in: username = "byzobs"')
    files = {key: table.text(key) for key in ("password_file", "ca_file")}
    return {
        "broker": read_server("broker", address, _MQTT_TLS_PORT if tls else _MQTT_PORT),
        "tls": tls or None,
        **{key: login_text(key, table.get(key)) for key in ("username", "password") if key in table},
        **{key: str((table.base / file).absolute()) for key, file in files.items() if file is not None},
    }


def login_text(key: str, value: object) -> str:
    if not isinstance(value, str) or not value.isprintable() or not 0 < len(value.encode()) <= MAX_TEXT_BYTES:
        raise InputError(f"{key} must be one line of text, of 1 to {MAX_TEXT_BYTES:,} bytes. Put it in quotes.")
    return value


def read_topic(table: TomlTable, default: str = "") -> str:
    topic = table.text("topic") if "topic" in table else default
    if not topic or not topic.isprintable() or len(topic.encode()) > MAX_TEXT_BYTES:
        raise InputError(
            f"topic is {shown(topic) if 'topic' in table else 'missing'}. "
            f'Give up to {MAX_TEXT_BYTES:,} bytes of text, as in: topic = "house/{NODE_MARK}"'
        )
    if "+" in topic or "#" in topic:
        raise InputError(
            f"topic {shown(topic)} has a wildcard. Name one topic; {NODE_MARK} stands for the node's id."
        )
    return topic


def topic_of(topic: str, node: str) -> str:
    """What MQTT would read as syntax in the id is percent-encoded."""
    return topic.replace(NODE_MARK, re.sub(r"[%+#]|^\$", lambda mark: f"%{ord(mark[0]):02X}", node))


def without_password(settings: Mapping[str, Any]) -> Settings:
    """A driver or a [[publish]] table that is fit for a log. A Python driver's options are searched too."""
    return {
        key: without_password(value) if isinstance(value, Mapping) else value
        for key, value in settings.items()
        if key != "password"
    }
