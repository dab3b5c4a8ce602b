"""A local receiver of alerts, and a small site whose probes are files, as `serve` runs it."""

import json
import os
import signal
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import psutil

from sensor_node.outputs.client import ask_health
from tests.processes import is_gone
from tests.support import wait_until

SECRET = "s3cr3t-t0ken"
NODES = ["a", "b", "c", "d", "e"]
PROBE = """\
import pathlib, random
def read(file):
    return float(pathlib.Path(file).read_text()) + random.gauss(0, 0.05)
"""


class Inbox(ThreadingHTTPServer):
    """It answers 500 to the first `refusals` requests, and nothing while `answering` is clear."""

    def __init__(self, refusals=0):
        self.messages, self.tries, self.answering = [], 0, threading.Event()
        self.answering.set()
        inbox = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                message = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
                inbox.tries += 1
                inbox.answering.wait(60)
                inbox.messages += [message] * (inbox.tries > refusals)
                self.send_response(200 if inbox.tries > refusals else 500)
                self.end_headers()

            def log_message(self, *_):
                pass

        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"json://127.0.0.1:{self.server_port}/{SECRET}"
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def __exit__(self, *_):
        self.answering.set()
        self.shutdown()
        self.server_close()


class Served:
    def __init__(self, processes, folder, state="state"):
        self.bundles, self.log = folder / state / "bundles", folder / state / "history.db"
        systemd = {"STATE_DIRECTORY": str(folder / "wrong"), "WATCHDOG_USEC": "1"}
        self.process = processes.start("serve", "site.toml", "--state", state, env=os.environ | systemd)

    def children(self):
        """By the name of the bundle, or of the log."""
        found = [(child.cmdline(), child) for child in psutil.Process(self.process.pid).children()]
        return {os.path.basename(line[5]): child for line, child in found if "-P" in line}

    def said(self, words):
        return self.process.errors.read_text().count(words)

    def tracks(self, *nodes):
        healths = (ask_health(self.bundles / node / "state", 10) for node in nodes)
        return all(health and health.latest and health.latest.status == "tracking" for health in healths)

    def hang_up(self, outcome):
        before = self.said(outcome)
        self.process.send_signal(signal.SIGHUP)
        wait_until(lambda: self.said(outcome) > before, outcome)

    def files(self):
        return {path: path.read_bytes() for path in self.bundles.glob("*/*") if path.is_file()}

    def end(self, number):
        children = self.children().values()
        self.process.send_signal(number)
        code = self.process.wait(60)
        wait_until(lambda: all(map(is_gone, children)), "its processes to end", 10 * (number == signal.SIGKILL))
        return code


def write_site(folder, nodes=NODES, run="period = 0.1", more="", R=0.0025):
    """Five nodes that all hear each other have a margin of 1."""
    (folder / "probe.py").write_text(PROBE)
    text = f'name = "shed"\nf = 1\n[plant]\nA = [[1.0]]\nQ = 1e-4\nstates = ["level"]\n[run]\n{run}\n'
    text += f'[network]\nnodes = {json.dumps(nodes)}\nedges = "complete"\n'
    for node in nodes:
        if not (file := folder / f"{node}.txt").exists():
            file.write_text("20")
        driver = f'{{ kind = "python", entry = "probe.py:read", options = {{ file = "{file}" }} }}'
        text += f'[[sensor]]\nnodes = ["{node}"]\nC = [[1.0]]\nR = {R}\ndriver = {driver}\n'
    (folder / "site.toml").write_text(text + more)
    return folder / "site.toml"
