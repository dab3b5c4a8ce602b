"""A Compose project on the machine's engine, under a name of its own."""

import re
import secrets

from tests.containers.support import (
    PATIENCE_S,
    await_row,
    call,
    compose_command,
    containers,
    inspect,
    statuses,
    tracking,
)
from tests.support import wait_until


class Project:
    def __init__(self, clone, base, image=None, logs="tanks"):
        self.name = f"byzobs-test-{secrets.token_hex(4)}"
        self.image = image or f"byzobs:{self.name}"  # one that is not there yet is built by `up`
        self.label = f"com.docker.compose.project={self.name}"
        self.log = clone / "runs" / logs / "run-1.db"
        self.clone = clone
        self._command = [*compose_command(), "--project-name", self.name]
        self._variables = {"BYZOBS_BASE": base, "BYZOBS_IMAGE": self.image, "BYZOBS_PORT": "0"}
        self._variables |= {"COMPOSE_HTTP_TIMEOUT": str(PATIENCE_S), "BYZOBS_FILTER": ""}

    def compose(self, *arguments, **variables):
        return call(*self._command, *arguments, cwd=self.clone, **self._variables | variables)

    def container(self, process):
        [found] = containers(self.label, f"byzobs.process={process}")
        return found

    def address(self, process):
        [network] = inspect(self.container(process))["NetworkSettings"]["Networks"].values()
        return network["IPAddress"]

    def run_in(self, process, *command):
        user = ":".join(map(str, self.user_of(process)))
        return call("docker", "exec", "--user", user, self.container(process), *command)

    def user_of(self, process):
        _, *rows = call("docker", "top", self.container(process), "-o", "pid,uid,gid,args").splitlines()
        [user] = {tuple(map(int, row.split()[1:3])) for row in rows if "bin/byzobs" in row}
        return user

    def await_tracking(self, nodes):
        return await_row(self.log, lambda log, row: tracking(log, row) == nodes, f"{sorted(nodes)} to track")

    def await_status(self, node, status):
        return await_row(self.log, lambda log, row: statuses(log, row)[node] == status, f"{node} to be {status}")

    def page_url(self):
        """The address that `live` printed, with the port that Docker gave it."""
        printed = wait_until(lambda: re.findall(r"Live page: (\S+)", self.compose("logs", "live")), "the page")
        return printed[-1].replace("127.0.0.1:8050", self.compose("port", "live", "8050"))
