import os
import pty
import sys
import tty

import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sensor_node.drivers.driver import DriverSpec, Missing
from sensor_node.drivers.lines import MAX_LINE_BYTES, LineBuffer, parse_line
from tests.drivers.reading import polling, read, read_once, trouble
from tests.processes import is_gone
from tests.support import wait_until

PAIR = DriverSpec(kind="serial", scale=[1, 1], offset=[0, 0])


@pytest.mark.parametrize("line", [b"1.5,-2", b" 1.5 ; -2 ", b"15e-1\t-2", b"T=1.5 H=-2", b"t: 1.5, rh_2: -2"])
def test_lines_as_firmware_prints_them(line):
    assert parse_line(line, PAIR) == [1.5, -2]


@pytest.mark.parametrize("line", [b"1,5;2,5", b"1.5", b"ready now", b"inf 1", b"1_0 1", b"12:30 1", b"\xff\xfe 1"])
def test_a_line_that_could_be_misread_is_missing(line):
    with pytest.raises(Missing):
        parse_line(line, PAIR)


@given(st.lists(st.binary(max_size=20), max_size=10))
def test_lines_do_not_depend_on_how_bytes_arrive(chunks):
    buffer = LineBuffer()
    for chunk in [*chunks, b"\n"]:
        buffer.feed(chunk)
    expected = [line.lstrip() for line in b"".join(chunks).splitlines() if line.strip()]
    assert list(iter(buffer.take, None)) == expected


def test_the_tail_of_a_line_is_never_a_reading():
    buffer = LineBuffer(mid_line=True)
    for chunk in (b".5\n7\n", b"1" * (MAX_LINE_BYTES + 1), b"23\n8\n"):
        buffer.feed(chunk)
    assert list(iter(buffer.take, None)) == [b"7", b"8"]


class Port:
    """A pseudo-terminal behind a link, as udev makes for a USB adapter."""

    def __init__(self, link):
        self.link = link
        self.plug()

    def plug(self):
        self._master, self._slave = pty.openpty()
        tty.setraw(self._slave)
        self.link.symlink_to(os.ttyname(self._slave))

    def unplug(self):
        self.link.unlink()
        os.close(self._master)
        os.close(self._slave)

    def send(self, data):
        os.write(self._master, data)

    def repeat_until_read(self, poller, line):
        poller.request()
        wait_until(lambda: self.send(line) or poller.answered.wait(0.2), "a reading")
        return read(poller)


@pytest.fixture
def port(tmp_path):
    port = Port(tmp_path / "ttyUSB0")
    yield port
    port.unplug()


def test_serial_survives_noise_and_being_unplugged(port):
    entry = {"kind": "serial", "device": str(port.link), "fields": [3, 1], "scale": [2, 1], "timeout": 60}
    with polling(2, **entry) as poller:
        assert port.repeat_until_read(poller, b"1,ok,5\r\n") == [10, 1]
        port.send(b"9,ok,9\r\n\xf0\x9f boot\r\n2,ok,\r\n3,ok,4\r\n")
        wait_until(lambda: read(poller) == [18, 9], "the lines that follow")
        assert [read(poller) for _ in range(3)] == [[None, None], [None, 2], [8, 3]]
        port.unplug()
        for reason in ("lost the port", "No such file"):
            assert read(poller) == [None, None]
            assert reason in poller.tally.trouble
        port.plug()
        assert port.repeat_until_read(poller, b"6,ok,7\n") == [14, 6]
        assert poller.tally.missing == 4


def test_in_real_time_only_the_newest_line_counts(port):
    with polling(in_order=False, kind="serial", device=str(port.link), timeout=60) as poller:
        port.repeat_until_read(poller, b"0\n")
        port.send(b"".join(b"%d\n" % number for number in range(1, 301)))
        assert 300 in (read(poller)[0] for _ in range(3))


def test_a_silent_port_is_missing(port):
    assert "no whole line within 0.2 s" in trouble(kind="serial", device=str(port.link), timeout=0.2)


def test_a_command_that_ends_is_run_for_each_reading(tmp_path):
    with polling(kind="command", run=["cat", str(tmp_path / "value")], offset=1) as poller:
        for text in ("1\n", "2", "3\r\n\r\n"):
            (tmp_path / "value").write_text(text)
            assert read(poller) == [float(text) + 1]


def test_a_command_that_goes_on_is_read_line_by_line_and_ended_with_its_children():
    with polling(kind="command", run=["sh", "-c", "sleep 600 & echo $!; echo 2; wait"], timeout=60) as poller:
        grandchild = psutil.Process(int(read(poller)[0]))
        assert read(poller) == [2]
    wait_until(lambda: is_gone(grandchild), "the command's child to end")


@pytest.mark.parametrize(
    ("run", "reason"),
    [
        (["no-such-probe"], "cannot be started (No such file"),
        (["sh", "-c", "printf 2; echo 'I/O error' >&2; exit 3"], "ended with code 3: I/O error"),
        (["true"], "printed nothing"),
        (["echo", "$HOME;"], "gave 2 values"),
    ],
)
def test_a_command_that_fails_is_missing(run, reason):
    assert reason in trouble(kind="command", run=run, timeout=60)


@pytest.mark.parametrize("run", ["sleep 600", "cat /dev/zero"])
def test_a_command_that_gives_no_line_is_ended(run):
    of_other_tests = set(psutil.Process().children())  # these may be reaped at any moment
    assert "no whole line" in trouble(kind="command", run=run, timeout=0.2)
    assert not set(psutil.Process().children()) - of_other_tests


def test_a_python_program_need_not_flush():
    program = "import time; print(4); time.sleep(600)"
    assert read_once(kind="command", run=[sys.executable, "-c", program], timeout=60) == [4]
