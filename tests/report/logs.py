"""Run logs and scenarios for the tests of pages."""

import json
import time

import msgspec
import numpy as np

from byzobs.health import Condition
from byzobs.runlog.header import run_info
from byzobs.runlog.records import Row, Timing
from byzobs.runlog.writer import LogWriter
from byzobs.scenario.load import load_scenario
from byzobs.wire.messages import Detail, Status
from tests.support import CASES

SEVEN_NODES = CASES / "seven-nodes.toml"
HOSTILE_NODES = ["<script>alert(1)</script>", "=1+1", "$\\bad{$", '"><img src=x>', "{{7*7}}", "[red]x", "_温度"]
HOSTILE_STATE = "</text></svg><script>alert(2)</script>$x^$"
HOSTILE_TITLE = "</title><script>alert(3)</script>"


def write_hostile_scenario(path):
    """The first node lies, and the first four are the sources."""
    edges = [[source, node] for source in HOSTILE_NODES[:4] for node in HOSTILE_NODES if node != source]
    path.write_text(
        f"name = {json.dumps(HOSTILE_TITLE)}\nf = 1\n"
        f"[plant]\nA = [[1.0]]\nstates = {json.dumps([HOSTILE_STATE])}\n"
        f"safe = {{ {json.dumps(HOSTILE_STATE)} = [-50, 50] }}\n"
        f"[network]\nedges = {json.dumps(edges)}\n"
        f"[[sensor]]\nnodes = {json.dumps(HOSTILE_NODES[:4])}\nC = [[1.0]]\n"
        f'[[fault]]\nnodes = {json.dumps(HOSTILE_NODES[:1])}\nkind = "constant"\n'
        "[run]\nsteps = 40\n"
    )
    return path


def made_up_info(nodes=7, **changes):
    """The header of seven-nodes with no faults, and more nodes if asked."""
    names = tuple(str(number + 1) for number in range(nodes))
    info = run_info(load_scenario(SEVEN_NODES))
    return msgspec.structs.replace(info, **{"nodes": names, "faults": (), "steps": None} | changes)


def row(info, step, truth=1.0, estimates=None, down=(), health=None, bounds=None):
    """By default every node is exact. `estimates` is one value, or a dict by a node's index.

    `health` gives a status and a Condition by index, and `bounds` a number per node.
    """
    values = np.full(len(info.nodes), float(truth))
    if isinstance(estimates, dict):
        values[list(estimates)] = list(estimates.values())
    elif estimates is not None:
        values[:] = estimates
    values[list(down)] = np.nan
    told = dict.fromkeys(range(len(values)), (Status.TRACKING, Condition())) | (health or {})
    return Row(
        step,
        time.time(),
        np.float64(truth).tobytes() if info.has_truth else b"",
        bytes(Status.DOWN if index in down else status for index, (status, _) in told.items()),
        values.tobytes(),
        bounds=b"" if bounds is None else np.array(bounds, dtype=float).tobytes(),
        conditions=b"".join(bytes(condition) for _, condition in told.values()),
    )


def detail(*findings):
    return Detail([0], [[]], [0], findings=list(findings))


def write_log(path, info, rows, state="finished"):
    writer = LogWriter.create(path, info)
    for each in rows:
        writer.add(each)
    writer.close(state, Timing())
    return path
