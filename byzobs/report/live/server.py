"""A small read-only HTTP server. It has five fixed paths, and serves no file by name."""

import ipaddress
import logging
import socket
import socketserver
import sys
import threading
from collections.abc import Collection
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from byzobs.errors import InputError
from byzobs.report.live.feed import LiveView
from byzobs.report.pages.markup import LIVE_POLICY, live_script, live_shell

MAX_CONNECTIONS = 64
_IDLE_TIMEOUT_S = 10


class LiveServer(socketserver.ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = MAX_CONNECTIONS

    def __init__(self, followed: Path, host: str, port: int, names: Collection[str] = ()) -> None:
        """`names` are the host names, beyond `host` and localhost, under which browsers may ask."""
        self.feed = LiveView(followed)
        self._names = {name.lower().rstrip(".") for name in ("localhost", host, *names)}
        self._places = threading.BoundedSemaphore(MAX_CONNECTIONS)
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__((host, port), _Handler)
        except (OSError, TypeError) as error:
            reason = getattr(error, "strerror", error)
            raise InputError(
                f"Cannot listen on {host}, port {port} ({reason}). Choose another --host or --port."
            ) from None

    @property
    def url(self) -> str:
        host, port = self.socket.getsockname()[:2]
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        return f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"

    def answers_to(self, host_header: str) -> bool:
        """A site that points its own name at this address (DNS rebinding) still has to send that name."""
        try:
            name = (urlsplit(f"//{host_header}").hostname or "").rstrip(".")
            if name not in self._names:
                ipaddress.ip_address(name)
        except ValueError:
            return False
        return bool(name)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._places.acquire(blocking=False)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._places.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(error := sys.exception(), OSError):  # a browser that left is no news
            logging.getLogger("byzobs").warning("the live page could not answer a request: %r", error)


class _Handler(BaseHTTPRequestHandler):
    server: LiveServer
    timeout = _IDLE_TIMEOUT_S

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        if path == "/health":  # says nothing of the run, so a probe may use any name
            self._send("ok\n", "plain")
        elif not self.server.answers_to(self.headers.get("Host", "")):
            advice = "Unknown host name. Use the address, or start `byzobs live` with --allow-host NAME.\n"
            self._send(advice, "plain", HTTPStatus.FORBIDDEN)
        elif path == "/":
            self._send(live_shell(self.server.feed.status()), "html")
        elif path == "/live.js":
            self._send(live_script(), "javascript")
        elif path == "/status":
            self._send(self.server.feed.status(), "html")
        elif path == "/views":
            self._send(self.server.feed.views(narrow=query == "narrow"), "html")
        else:
            self._send("There is no such page.\n", "plain", HTTPStatus.NOT_FOUND)

    do_HEAD = do_GET

    def _send(self, text: str, subtype: str, status: HTTPStatus = HTTPStatus.OK) -> None:
        body = text.encode(errors="replace")
        self.send_response(status)
        self.send_header("Content-Type", f"text/{subtype}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("Content-Security-Policy", LIVE_POLICY)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def version_string(self) -> str:
        return "byzobs"

    def log_message(self, format: str, *args: Any) -> None:
        """A line for each poll would drown the run's own output."""
