"""Debian systems for the tests, from this machine's own mirror. They are cached, since they take a while."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"), "byzobs-tests")
RELEASE = "bookworm"  # what Raspberry Pi OS 12 is built on


def require(*programs):
    for program in programs:
        if not shutil.which(program):
            pytest.skip(f"{program} is not installed")


def sh(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, f"{command}\n{done.stdout[-3000:]}\n{done.stderr[-3000:]}"
    return done.stdout.strip()


def mirror():
    require("apt-get")
    found = sh("apt-get", "indextargets", "--format", "$(REPO_URI)", "Origin: Debian", f"Codename: {RELEASE}")
    if not found:
        pytest.skip(f"apt knows no mirror of Debian {RELEASE}; run apt-get update")
    return found.split()[0]


def cached(name, build):
    """`build` fills a folder, which gets its name only once it is whole."""
    if not (CACHE / name).exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as draft:
            build(Path(draft, name))
            Path(draft, name).rename(CACHE / name)
    return CACHE / name


def board_system():
    """systemd, sshd, sudo and a Python with no pip."""
    require("debootstrap")
    options = ["--variant=minbase", "--include=systemd,systemd-sysv,dbus,openssh-server,python3,sudo"]
    # The mounts that debootstrap makes end with its namespace, even if it is killed.
    return cached("board", lambda root: sh("unshare", "--mount", "debootstrap", *options, RELEASE, root, mirror()))


def arm64_python():
    """Debian's arm64 Python and its libraries, only unpacked, by an apt that keeps its state apart."""

    def unpack(root):
        state = root.with_name("apt")
        for folder in ("lists/partial", "archives/partial", "none"):
            (state / folder).mkdir(parents=True)
        (state / "status").touch()
        (state / "sources.list").write_text(f"deb {mirror()} {RELEASE} main\n")
        settings = {
            "APT::Architecture": "arm64",
            "APT::Architectures": "arm64",
            "APT::Sandbox::User": "root",
            "Dir::State": state,
            "Dir::State::status": state / "status",
            "Dir::Cache": state,
            "Dir::Etc::SourceList": state / "sources.list",
            "Dir::Etc::SourceParts": state / "none",
        }
        apt = ["apt-get", "-qq", *(f"-o{key}={value}" for key, value in settings.items())]
        sh(*apt, "update")
        sh(*apt, "install", "--download-only", "--no-install-recommends", "python3.11", "libstdc++6")
        for package in state.glob("archives/*.deb"):
            sh("dpkg-deb", "--extract", package, root)

    return cached("arm64-python", unpack)
