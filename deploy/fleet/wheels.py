"""The wheels that a board installs. They are gathered here, so a board needs no internet."""

import base64
import hashlib
import importlib.metadata
import importlib.util
import logging
import re
import subprocess
import sys
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from byzobs.errors import RunError

MACHINES = ("aarch64", "x86_64")
OLDEST_GLIBC_MINOR = 36  # Debian 12, the first with Python 3.11
_PACKAGES = ("byzobs", "sensor_node", "plant_sim", "deploy", "coordinator", "byzobs_lab")
_NOT_ON_BOARDS = ("docker", "matplotlib")
_ALSO_ON_BOARDS = ("pip", "prometheus-client")  # pip runs from its wheel, since a board may have none


@dataclass(frozen=True)
class Platform:
    machine: str
    python: str  # as in "3.11"
    glibc_minor: int = OLDEST_GLIBC_MINOR

    def __str__(self) -> str:
        return f"{self.machine}-python{self.python}-glibc2.{self.glibc_minor}"


def board_requirements() -> list[str]:
    needed = [line for line in importlib.metadata.requires("byzobs") or () if "extra ==" not in line]
    return [*(line for line in needed if re.split(r"[^\w.-]", line)[0] not in _NOT_ON_BOARDS), *_ALSO_ON_BOARDS]


def download(platform: Platform, extra: Sequence[str], out: Path, wheelhouse: Path | None = None) -> None:
    """Fetch the dependencies' wheels with pip, from its index or else only from `wheelhouse`."""
    logging.getLogger("byzobs").info("Gathering wheels for %s, Python %s.", platform.machine, platform.python)
    # pip does not take one manylinux tag to imply the older ones.
    tags = ["manylinux2014", *(f"manylinux_2_{minor}" for minor in range(platform.glibc_minor, 16, -1))]
    offline = ["--isolated", "--no-index", "--find-links", str(wheelhouse.absolute())] if wheelhouse else []
    done = subprocess.run(
        [
            *(sys.executable, "-P", "-m", "pip", "download", "--quiet", "--disable-pip-version-check", *offline),
            *("--only-binary=:all:", "--python-version", platform.python, "--dest", str(out)),
            *(f"--platform={tag}_{platform.machine}" for tag in [*tags[1:], tags[0]]),
            *("--", *board_requirements(), *extra),
        ],
        capture_output=True,
        text=True,
        errors="replace",
    )
    if done.returncode:
        fetch = f"byzobs fleet wheels --machine {platform.machine} --python {platform.python} --out FOLDER"
        raise RunError(
            f"pip could not gather the wheels: {done.stderr.strip().rpartition(chr(10))[2]}\n"
            f"On a machine with pip and the internet, run `{fetch}`, and give that folder as --wheels."
        )


def pack_byzobs(out: Path) -> Path:
    """The byzobs that is running, as a wheel whose bytes depend on its files alone.

    Boards then run the very code that made their bundles, and no source tree or index is needed.
    """
    distribution = importlib.metadata.distribution("byzobs")
    stem = f"byzobs-{distribution.version}"
    files = {name: content for package in _PACKAGES for name, content in _files_of(package).items()}
    for name in ("METADATA", "entry_points.txt"):
        files[f"{stem}.dist-info/{name}"] = (distribution.read_text(name) or "").encode()
    files[f"{stem}.dist-info/WHEEL"] = b"Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n"
    record = [f"{name},sha256={_record_hash(content)},{len(content)}\n" for name, content in files.items()]
    files[f"{stem}.dist-info/RECORD"] = "".join([*record, f"{stem}.dist-info/RECORD,,\n"]).encode()
    wheel = out / f"{stem}-py3-none-any.whl"
    with zipfile.ZipFile(wheel, "w") as archive:
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return wheel


def _files_of(package: str) -> dict[str, bytes]:
    spec = importlib.util.find_spec(package)
    assert spec and spec.origin
    root = Path(spec.origin).parent
    paths = sorted(path for path in root.rglob("*") if path.is_file() and "__pycache__" not in path.parts)
    return {path.relative_to(root.parent).as_posix(): path.read_bytes() for path in paths}


def _record_hash(content: bytes) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(content).digest()).rstrip(b"=").decode()
