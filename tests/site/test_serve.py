"""`byzobs serve` over real processes. One site goes through a whole life, since each start takes seconds."""

import csv
import io
import signal
import socket
import time
from datetime import datetime

import pytest

from byzobs.bundle.format import read_manifest
from tests.processes import is_gone, logged_step, wait_for_step
from tests.site.support import NODES, SECRET, Inbox, Served, write_site
from tests.support import byzobs, wait_until

ALERT = '[[alert]]\nto_file = "url.txt"\n'
# It loads in `serve`, and is refused only by the node that must run it.
PICKY_ATTACK = "import sys\nassert 'node' not in sys.argv\ndef attack(*_): pass\n"
PICKY_FAULT = '[[fault]]\nnodes = ["e"]\nkind = "custom"\nattack = "picky.py:attack"\nstart = 1000000\n'


@pytest.mark.slow
@pytest.mark.alone
def test_the_life_of_a_site(tmp_path, processes):
    pytest.importorskip("apprise")
    with Inbox() as inbox:
        (tmp_path / "url.txt").write_bytes(f"\ufeff{inbox.url}\r\n".encode())
        write_site(tmp_path, more=ALERT)
        site = Served(processes, tmp_path)
        wait_until(lambda: site.tracks(*NODES), "a healthy site")
        wait_for_step(site.log, 1)
        assert byzobs("serve", "site.toml", "--state", "state", cwd=tmp_path).returncode == 2
        assert byzobs("status", site.bundles / "coordinator").returncode == 0
        for child in site.children().values():
            assert SECRET not in str([child.cmdline(), child.environ()]) and "WATCHDOG_USEC" not in child.environ()

        a_killed_node_comes_back(site)
        a_broken_probe_is_told_once(site, inbox, tmp_path / "c.txt")
        a_bad_change_leaves_the_old_site(site, tmp_path)
        a_good_change_restarts_only_what_changed(site, tmp_path)
        assert site.end(signal.SIGTERM) == 0
        assert [message["type"] for message in inbox.messages] == ["failure", "success"]

        the_history_goes_on(site, processes, tmp_path)
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert [path.name for path in files if SECRET.encode() in path.read_bytes()] == ["url.txt"]


def a_killed_node_comes_back(site):
    node = site.children()["b"]
    node.kill()
    wait_until(lambda: is_gone(node) and site.tracks("b"), "node b to be back", timeout_s=10)
    wait_for_step(site.log, logged_step(site.log) + 30)  # for the margins to recover


def a_broken_probe_is_told_once(site, inbox, probe):
    probe.write_text("broken")
    [alert] = wait_until(lambda: inbox.messages, "the alert", timeout_s=15)
    assert "robe c" in alert["message"] and "margin" in alert["message"]
    assert time.strftime("%Y-%m-%d") in alert["message"]
    wait_until(lambda: site.said("Sent to"), "the alert to be noted")
    site.children()["history.db"].kill()
    probe.write_text("20")
    wait_until(lambda: len(inbox.messages) > 1, "the all-clear", timeout_s=30)


def a_bad_change_leaves_the_old_site(site, folder):
    children, files = site.children(), site.files()
    write_site(folder, more='[[alert]]\nto_file = "absent.txt"\n', R=0.003)
    site.hang_up("refused")
    assert site.said("absent.txt") and site.children() == children and site.files() == files
    (folder / "picky.py").write_text(PICKY_ATTACK)
    write_site(folder, more=ALERT + PICKY_FAULT)
    site.hang_up("refused")
    assert site.files() == files and site.children().keys() == children.keys()
    wait_until(lambda: site.tracks(*NODES), "the old site")


def a_good_change_restarts_only_what_changed(site, folder):
    before, file = site.children(), write_site(folder)
    (folder / "d2.txt").write_text("20")
    file.write_text(file.read_text().replace("d.txt", "d2.txt"))
    site.hang_up("is done")
    now = site.children()
    assert {name for name in before if before[name] != now.get(name)} == {"coordinator", "d", "history.db"}
    assert now["coordinator"].create_time() < now["d"].create_time() and site.tracks("d")


def the_history_goes_on(old, processes, folder):
    last, port = logged_step(old.log), read_manifest(old.bundles / "a").listeners[0].port
    write_site(folder, nodes=NODES[:4], R=0.003)
    with socket.create_server(("127.0.0.1", port)):
        site = Served(processes, folder)
        # The earliest moment at which it can take a SIGHUP: it has blocked the signal, and is still loading.
        status = f"/proc/{site.process.pid}/status"
        wait_until(lambda: "SigBlk:\t0000000000000001" in open(status).read(), "it to load")  # noqa: SIM115
        site.hang_up("is done")
        wait_until(lambda: site.tracks(*NODES[:4]), "the changed site")
        wait_for_step(site.log, last + 1)
    assert site.said(str(port)) and not (site.bundles / "e").exists()
    site.end(signal.SIGKILL)
    rows = list(csv.DictReader(io.StringIO(byzobs("export", site.log, "--times").stdout)))
    assert int(rows[0]["step"]) < last < int(rows[-1]["step"])
    assert datetime.fromisoformat(rows[0]["time"]) < datetime.fromisoformat(rows[-1]["time"])
    incidents = byzobs("incidents", site.log).stdout
    assert "robe c" in incidents and time.strftime("%Y-") in incidents
