"""Boards for the tests: each a Debian system with real systemd and sshd, in namespaces of its own.

They hang on a bridge in one more namespace, where the operator's commands run. Nothing is routed
outside it, so the boards have no internet, and this machine's own network is not touched.
"""

import os
import secrets
import subprocess
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
import pytest

from tests.fleet.lab.debian import board_system, require, sh
from tests.support import BYZOBS, wait_until

_MASKED = (
    "timers.target",
    "getty.target",
    "e2scrub_reap.service",
    "systemd-pstore.service",
    "systemd-binfmt.service",
)


def _own_cgroup():
    mounts = [line.split()[1] for line in Path("/proc/mounts").read_text().splitlines() if " cgroup2 " in line]
    if not mounts or not os.access(mounts[0], os.W_OK):
        pytest.skip("no writable cgroup2 tree, which systemd needs")
    return Path(mounts[0] + Path("/proc/self/cgroup").read_text().rpartition("0::")[2].strip())


class Board:
    def __init__(self, lab, number):
        self.address = f"192.0.2.{10 + number}"
        self.namespace = f"{lab.hub}-{number}"
        self.devices = lab.folder / f"board-{number}" / "devices"  # the board's /srv/devices
        self._lab, self._port, self._disk = lab, f"port{number}", self.devices.parent
        self._cgroup = _own_cgroup() / self.namespace
        self._process = None
        units = self._disk / "upper/etc/systemd/system"
        for folder in (units, self.devices, self._disk / "work", self._disk / "root"):
            folder.mkdir(parents=True)
        for unit in _MASKED:
            (units / unit).symlink_to("/dev/null")
        (self._disk / "upper/etc/hostname").write_text("localhost\n")

    def power_on(self):
        hub, own = self._lab.hub, self.namespace
        sh("ip", "netns", "add", own)
        sh("ip", "-n", hub, "link", "add", self._port, "type", "veth", "peer", "eth0", "netns", own)
        sh("ip", "-n", hub, "link", "set", self._port, "master", "bridge0", "up")
        # The same hardware address after each boot, as on a real board.
        sh("ip", "-n", own, "link", "set", "eth0", "address", f"02:00:00:00:00:{self.address[-2:]}", "up")
        sh("ip", "-n", own, "address", "add", f"{self.address}/24", "dev", "eth0")
        self._cgroup.mkdir()
        unshare = ["unshare", "--mount", "--pid", "--uts", "--ipc", "--cgroup", "--kill-child"]
        boot = ["sh", Path(__file__).with_name("boot.sh"), self._lab.system, self._disk]
        self._process = subprocess.Popen(
            ["setpriv", "--pdeathsig=KILL", "ip", "netns", "exec", own, *unshare, *boot],
            stdin=subprocess.DEVNULL,
            preexec_fn=lambda: (self._cgroup / "cgroup.procs").write_text("0"),
        )

    def await_boot(self):
        def booted():
            assert self._process.poll() is None, "the board did not boot"
            started = [
                child for child in psutil.Process(self._process.pid).children() if child.name() == "systemd"
            ]
            return started and self.attempt("systemctl", "is-active", "ssh", "--quiet").returncode == 0

        wait_until(booted, f"{self.address} to boot", timeout_s=120)

    def vanish(self):
        """The cable goes first, so that no peer is told."""
        subprocess.run(["ip", "-n", self._lab.hub, "link", "delete", self._port], capture_output=True)
        if self._process:
            self._process.kill()
            self._process.wait()
            self._process = None
        if self._cgroup.exists():
            wait_until(lambda: "populated 0" in (self._cgroup / "cgroup.events").read_text(), "the board to die")
            for folder, _, _ in os.walk(self._cgroup, topdown=False):
                os.rmdir(folder)
        subprocess.run(["ip", "netns", "delete", self.namespace], capture_output=True)

    def drop_packets_of(self, other):
        rules = f"""table inet cut {{
            chain arriving {{ type filter hook input priority 0; ip saddr {other.address} drop; }}
            chain leaving {{ type filter hook postrouting priority 0; ip daddr {other.address} drop; }}
        }}"""
        sh("ip", "netns", "exec", self.namespace, "nft", "-f", "-", input=rules)

    def mend_links(self):
        sh("ip", "netns", "exec", self.namespace, "nft", "delete", "table", "inet", "cut")

    def _console(self):
        [init] = psutil.Process(self._process.pid).children()
        return [
            "nsenter",
            "--all",
            "--target",
            str(init.pid),
            "env",
            "-i",
            "PATH=/usr/local/bin:/usr/sbin:/usr/bin",
        ]

    def attempt(self, *command):
        return subprocess.run([*self._console(), *command], capture_output=True, text=True, timeout=200)

    def run(self, *command, **options):
        """As root at the board's console."""
        return sh(*self._console(), *command, timeout=200, **options)


class Lab(ExitStack):
    def __init__(self, folder):
        super().__init__()
        if os.geteuid() != 0:
            pytest.skip("namespaces need root")
        require("ip", "nft", "ssh", "unshare", "nsenter", "setpriv")
        _own_cgroup()
        self.folder, self.system = folder, board_system()
        self.hub = f"byzobs-{secrets.token_hex(3)}"

    def boot(self, count):
        if subprocess.run(["ip", "netns", "add", self.hub]).returncode:
            pytest.skip("network namespaces cannot be made here")
        self.callback(sh, "ip", "netns", "delete", self.hub)
        sh("ip", "-n", self.hub, "link", "add", "bridge0", "address", "02:00:00:00:00:01", "up", "type", "bridge")
        sh("ip", "-n", self.hub, "address", "add", "192.0.2.1/24", "dev", "bridge0")
        boards = [Board(self, number) for number in range(1, count + 1)]
        for board in boards:
            self.callback(board.vanish)
            board.power_on()
        self._make_login()
        for board in boards:
            board.await_boot()
            board.run("sh", "-ec", _ADD_USER, input=(self.folder / "key.pub").read_text())
        return boards

    def fleet(self, *arguments):
        """`byzobs fleet`, as the operator."""
        done = subprocess.run(
            **self._operator(arguments), stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=900
        )
        assert "Traceback" not in done.stderr, done.stderr
        return done

    def fleet_at_a_terminal(self, password, *arguments):
        """Types the password when asked. Returns the exit code, and all that the terminal showed."""
        terminal, its_end = os.openpty()
        streams = dict.fromkeys(["stdin", "stdout", "stderr"], its_end)
        with subprocess.Popen(**self._operator(arguments), **streams, start_new_session=True) as process:
            os.close(its_end)
            shown = b""
            with suppress(OSError):  # which is how a terminal ends
                while chunk := os.read(terminal, 4096):
                    shown += chunk
                    if shown.rstrip().endswith(b"Password for sudo:") and chunk.strip():
                        os.write(terminal, password.encode() + b"\n")
            os.close(terminal)
        return process.returncode, shown.decode(errors="replace")

    def _operator(self, arguments):
        command = [*BYZOBS, "fleet", *map(str, arguments), "--user", "pi"]
        ssh = f"--ssh-common-args=-F {self.folder}/ssh_config"
        return {
            "args": ["ip", "netns", "exec", self.hub, *command, "--", ssh],
            "env": os.environ | {"ANSIBLE_HOME": str(self.folder / "ansible"), "ANSIBLE_TIMEOUT": "60"},
        }

    def _make_login(self):
        sh("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", self.folder / "key")
        host_key = (self.system / "etc/ssh/ssh_host_ed25519_key.pub").read_text()
        (self.folder / "known_hosts").write_text(f"192.0.2.* {host_key}")
        (self.folder / "ssh_config").write_text(
            f"IdentityFile {self.folder}/key\nIdentitiesOnly yes\nUserKnownHostsFile {self.folder}/known_hosts\n"
        )


_ADD_USER = """
useradd --create-home --password '*' pi
install -d -o pi -m 700 /home/pi/.ssh
cat > /home/pi/.ssh/authorized_keys
echo 'pi ALL=(ALL) NOPASSWD: ALL' > /etc/sudoers.d/pi
"""
