"""The commands of docs/site.md and docs/runbook.md, as they are written, on a site that runs."""

import json
import shutil
import signal
import subprocess
import time

import pytest

from tests.processes import logged_step, wait_for_step
from tests.site.support import Served, write_site
from tests.support import wait_until
from tests.test_docs import WITH_BYZOBS, block_with

NODES = ["a", "b", "c", "display"]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("sqlite3"), reason="the backup needs the sqlite3 program")
def test_a_site_is_served_given_a_new_key_backed_up_and_restored(tmp_path, processes):
    def shell(*lines):
        command = ["sh", "-ec", "\n".join(lines)]
        done = subprocess.run(command, cwd=tmp_path, env=WITH_BYZOBS, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def served(line):
        assert line == "byzobs serve site.toml --state site"
        site = Served(processes, tmp_path, "site")
        wait_until(lambda: site.tracks(*NODES), "a healthy site")
        return site

    def key():
        return (site.bundles / "b" / "secret.key").read_text()

    write_site(tmp_path, NODES)
    serve, status, watch = block_with("docs/site.md", "byzobs watch")
    site = served(serve)
    wait_for_step(site.log, 20)
    assert "display" in shell(status)
    assert json.loads(shell(f"{watch} | head -n 1"))["estimate"] == [pytest.approx(20, abs=0.5)]
    incidents, export = block_with("docs/site.md", "byzobs incidents")
    assert shell(incidents)
    yesterday = time.strftime("%Y-%m-%d", time.localtime(time.time() - 86_400))
    assert len(shell(export.replace("2027-01-15", yesterday)).splitlines()) > 20

    old_key, lines = key(), block_with("docs/runbook.md", "kill -HUP")
    shell(*(line.replace("PID", str(site.process.pid)).replace("ID", "b") for line in lines))
    wait_until(lambda: site.said("is done") and site.tracks(*NODES), "the new key to be in use")
    assert (new_key := key()) != old_key

    shell("mkdir backup", *block_with("docs/runbook.md", "VACUUM"))
    saved = logged_step(tmp_path / "backup/history.db")
    assert site.end(signal.SIGTERM) == 0
    *restore, serve = block_with("docs/runbook.md", "mv site")
    shell(*restore)
    site = served(serve)
    wait_for_step(site.log, logged_step(tmp_path / "site.old/history.db") + 1)
    steps = [int(line.split(",")[0]) for line in shell("byzobs export site/history.db --value").splitlines()[1:]]
    assert key() == new_key and steps[0] < 20 < saved and saved in steps
    assert site.end(signal.SIGTERM) == 0
