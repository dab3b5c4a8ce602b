"""A write that fails gives one line, and leaves nothing that blocks the next try."""

import tempfile
from contextlib import contextmanager

import numpy as np
import pytest

from byzobs import InputError, make_scenario
from byzobs.output import create_new, replace_atomically
from byzobs.scenario.write import write_scenario

resource = pytest.importorskip("resource")


@contextmanager
def room_for(size):
    """Past this size a file cannot grow, as on a full disk. Python ignores the signal that comes with it."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def recorded(recording):
    return make_scenario(1, "complete", {1: {"C": 1, "columns": [2]}}, f=0, recording=recording)


def test_a_file_that_does_not_fit_is_removed(tmp_path):
    with pytest.raises(InputError, match=r"page\.html: cannot be written"), room_for(10):
        create_new(tmp_path / "page.html", "x" * 100)
    assert not list(tmp_path.iterdir())
    create_new(tmp_path / "page.html", "first")
    with pytest.raises(InputError, match="already exists"):
        create_new(tmp_path / "page.html", "second")
    with pytest.raises(OSError, match="too large"), room_for(10):
        replace_atomically(tmp_path / "page.html", bytes(100))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["first"]


def test_a_scenario_is_removed_when_its_recording_does_not_fit(tmp_path):
    scenario = recorded(np.ones((1000, 2)))
    with pytest.raises(InputError, match=r"recording\.npy: cannot be written"), room_for(4000):
        write_scenario(scenario, tmp_path / "copy.toml")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("room", [100, 20_000])
def test_a_full_temporary_folder_is_named(save, room):
    path = save("time,a\n" + "".join(f"{2 * n},1\n" for n in range(1000)))
    with pytest.raises(InputError, match=r"the temporary folder .* TMPDIR"), room_for(room):
        recorded({"files": path, "step": 1})


def test_many_files_need_few_descriptors(save, tmp_path):
    for day in range(150):
        save(f"time,a\n{2 * day},{day}\n{2 * day + 1},{day}\n", f"{day}.csv")
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    with tempfile.TemporaryFile() as probe:
        resource.setrlimit(resource.RLIMIT_NOFILE, (probe.fileno() + 100, limits[1]))
    try:
        readings = recorded({"files": tmp_path / "*.csv"}).plant.recording.array()
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert readings.ravel().tolist() == np.arange(150).repeat(2).tolist()


def test_a_temporary_folder_that_is_gone_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "gone"))
    with pytest.raises(InputError, match="gone cannot be written"):
        recorded(np.ones((5, 2)))
