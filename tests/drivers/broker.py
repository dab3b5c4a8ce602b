"""Debian's mosquitto, started for one test, and clients that stand in for thermometers and dashboards."""

import os
import shutil
import socket
import subprocess
import threading
from contextlib import ExitStack, suppress

import pytest
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from deploy.local.ports import standing_ports
from tests.support import wait_until

_PROGRAM = shutil.which("mosquitto", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")


def make_certificate(folder, name="localhost"):
    """Self-signed, so the certificate is also its own authority. Returns its path and the key's."""
    certificate, key = folder / f"{name}.pem", folder / f"{name}.key"
    request = ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes"]
    names = ["-subj", f"/CN={name}", "-addext", f"subjectAltName=DNS:{name}"]
    subprocess.run([*request, *names, "-keyout", key, "-out", certificate], check=True, capture_output=True)
    return certificate, key


class Mosquitto(ExitStack):
    """`port` lets anybody in. With `login`, `tls_port` speaks TLS and demands that user name and password."""

    def __init__(self, folder, address="127.0.0.1", login=None):
        super().__init__()
        if not _PROGRAM:
            pytest.skip("mosquitto is not installed")
        self.address, (self.port, self.tls_port) = address, standing_ports(2)
        self.broker = f"{address}:{self.port}"
        self._settings = folder / f"mosquitto-{self.port}.conf"
        lines = [
            "user root",
            "per_listener_settings true",
            f"listener {self.port} {address}",
            "allow_anonymous true",
        ]
        if login:
            self.certificate, key = make_certificate(folder)
            subprocess.run(["mosquitto_passwd", "-c", "-b", folder / "logins", *login], check=True)
            lines += [f"listener {self.tls_port} {address}", f"password_file {folder / 'logins'}"]
            lines += [f"certfile {self.certificate}", f"keyfile {key}"]
        self._settings.write_text("\n".join(lines) + "\n")
        self._sender = None

    def __enter__(self):
        self.start()
        self.callback(self.stop)
        return self

    def start(self):
        self.process = subprocess.Popen([_PROGRAM, "-c", self._settings], stderr=subprocess.DEVNULL)

        def listens():
            assert self.process.poll() is None, "mosquitto did not start"
            with suppress(OSError), socket.create_connection((self.address, self.port)):
                return True

        wait_until(listens, "mosquitto to listen")

    def stop(self):
        self.process.kill()
        self.process.wait()
        self._sender = None

    def publish(self, topic, payload, retain=False):
        """Returns once the broker has the message."""
        if not self._sender:
            self._sender = self._client()
        message = self._sender.publish(topic, payload, qos=1, retain=retain)
        while not message.is_published():
            assert self._sender.loop(1) == 0

    def listen(self, topic):
        """A list that grows by each message, until the broker stops."""
        heard, subscribed, client = [], threading.Event(), self._client()
        client.on_message = lambda _, __, message: heard.append(message)
        client.on_subscribe = lambda *_: subscribed.set()
        client.subscribe(topic)
        client.loop_start()
        self.callback(client.disconnect)
        assert subscribed.wait(60)
        return heard

    def _client(self):
        client = Client(CallbackAPIVersion.VERSION2, reconnect_on_failure=False)
        client.connect(self.address, self.port, keepalive=600)
        return client
