"""The Compose commands of docs/site.md and docs/docker.md, on a real engine."""

import shlex
import shutil

import pytest

from tests.containers.project import Project
from tests.containers.support import ON_DOCKER, PATIENCE_S, things_labelled
from tests.support import EXAMPLES, byzobs, wait_until
from tests.test_docs import block_with

pytestmark = ON_DOCKER
SCENARIO = """
f = 1
[plant]
A = 1
Q = 1e-4
[network]
nodes = [1, 2, 3]
edges = "complete"
[[sensor]]
nodes = [1, 2, 3]
C = 1
R = 0.01
[run]
endless = true
period = 0.25
"""


@pytest.fixture
def project(tmp_path, base, image):
    tmp_path.chmod(0o755)
    project = Project(tmp_path, base, image, logs="plant")
    yield project
    assert things_labelled(project.label) == []


def test_a_site_in_one_container_is_started_asked_and_reloaded(project, tmp_path):
    def said(words):
        wait_until(lambda: words in project.compose("logs"), words, PATIENCE_S)

    def status_passes():
        try:
            return project.compose(*status)
        except AssertionError:
            return None

    shutil.copy(EXAMPLES / "serve-compose.yaml", tmp_path / "compose.yaml")
    (tmp_path / "site").mkdir()
    (tmp_path / "site/scenario.toml").write_text(SCENARIO)
    lines = block_with("docs/site.md", "docker compose up")
    up, status, reload = (shlex.split(line.replace("exec", "exec -T"))[2:] for line in lines)
    try:
        project.compose(*up)
        assert "tracking" in wait_until(status_passes, "a healthy site", PATIENCE_S)
        (tmp_path / "site/scenario.toml").write_text(SCENARIO.replace("R = 0.01", "R = 0.02"))
        project.compose(*reload)
        said("is done")
    finally:
        project.compose("down", "--volumes")


def test_a_file_that_byzobs_compose_writes_comes_up(project, tmp_path):
    (tmp_path / "plant.toml").write_text(SCENARIO)
    write, up = (shlex.split(line) for line in block_with("docs/docker.md", "--project-name"))
    assert byzobs(*write[1:], cwd=tmp_path).returncode == 0
    file, (*_, action) = up[2:4], up  # the test's own project name takes the place of the manual's
    try:
        project.compose(*file, action, "--detach")
        project.await_tracking({"1", "2", "3"})
    finally:
        project.compose(*file, "down", "--volumes")
