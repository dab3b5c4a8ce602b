import pytest

from tests.drivers.reading import polling, read, read_once, trouble


def test_a_function_in_a_file_travels_as_source(tmp_path):
    (tmp_path / "probe.py").write_text("def read(pin):\n    return pin, None, 3\n")
    with polling(3, kind="python", entry=f"{tmp_path}/probe.py:read", options={"pin": 4}, scale=2) as poller:
        (tmp_path / "probe.py").unlink()
        assert read(poller) == [8, None, 6]


def test_a_generator_keeps_its_state_and_starts_anew_after_an_error():
    source = "def count():\n    yield 1\n    yield 2\n    raise OSError(5, 'Input/output error')\n"
    with polling(kind="python", entry="probe.py:count", source=source) as poller:
        assert [read(poller) for _ in range(4)] == [[1], [2], [None], [1]]


def test_an_installed_package_is_found_by_module_or_by_entry_point(tmp_path, monkeypatch):
    (tmp_path / "probe_package.py").write_text("def read():\n    return 7\n")
    (info := tmp_path / "probe_package-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: probe_package\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[byzobs.drivers]\nmy-probe = probe_package:read\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert (
        read_once(kind="python", entry="probe_package:read") == read_once(kind="python", entry="my-probe") == [7]
    )
    assert "no installed package" in trouble(kind="python", entry="other-probe")
    assert "ModuleNotFoundError" in trouble(kind="python", entry="other_package:read")


@pytest.mark.parametrize(
    ("body", "reason"),
    [
        ("return None", "gave None"),
        ("return []", "0 values"),
        ("return 1, 2", "2 values"),
        ("return 'warm'", "ValueError"),
        ("return float('inf')", "not finite"),
        ("raise SystemExit(1)", "SystemExit"),
        ("open('/no/such/device')", "FileNotFoundError"),
    ],
)
def test_whatever_a_function_does_is_only_a_missing_reading(body, reason):
    assert reason in trouble(kind="python", entry="probe.py:read", source=f"def read():\n    {body}\n")
