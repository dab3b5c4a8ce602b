"""The modbus driver against pymodbus's own servers, over TCP and over a pair of pseudo-terminals."""

import os
import socket
import tty
from contextlib import ExitStack

import pytest
from pymodbus.server import ModbusSerialServer, ModbusTcpServer

from deploy.local.ports import standing_ports
from tests.drivers.modbus_server import serving
from tests.drivers.reading import polling, read, read_once, trouble


@pytest.fixture(scope="module")
def plc():
    [port] = standing_ports(1)
    with serving(ModbusTcpServer, address=("127.0.0.1", port)):
        yield {"kind": "modbus", "host": f"127.0.0.1:{port}", "timeout": 30}


@pytest.mark.parametrize(
    ("entry", "values"),
    [
        ({"register": 0, "scale": 0.1}, [-12.5]),
        ({"register": 0, "data_type": "uint16"}, [65411]),
        ({"register": 0, "register_type": "input", "unit": 2}, [216]),
        ({"register": 1, "data_type": "float32"}, [21.5]),
        ({"register": 3, "data_type": "float32", "word_order": "little"}, [21.5]),
        ({"register": 5, "data_type": "int32"}, [-70_000]),
        ({"register": 7, "data_type": "float64"}, [0.1]),
        ({"register": [11, 1], "data_type": "float32"}, [None, 21.5]),
    ],
)
def test_register_types_data_types_and_word_orders(plc, entry, values):
    assert read_once(len(values), **plc, **entry) == values


def test_a_register_that_is_not_there_is_explained(plc):
    assert "40001 is holding register 0" in trouble(**plc, register=40001)


def test_it_survives_a_restart_of_the_server():
    [port] = standing_ports(1)
    address = "127.0.0.1", port
    with polling(kind="modbus", host=f"127.0.0.1:{port}", register=0, register_type="input", timeout=30) as poller:
        assert (read(poller), poller.tally.trouble) == ([None], "cannot connect")
        for reading in (1, 2):  # the second time, the driver still holds a connection to the first server
            with serving(ModbusTcpServer, reading, address=address):
                assert read(poller) == [reading]
        assert (read(poller), poller.tally.missing) == ([None], 2)
        with serving(ModbusTcpServer, 3, address=address):
            assert read(poller) == [3]


def test_a_server_that_never_answers_gives_a_missing_reading():
    with socket.create_server(("127.0.0.1", 0)) as silent:
        host = f"127.0.0.1:{silent.getsockname()[1]}"
        assert "no valid answer" in trouble(kind="modbus", host=host, register=0, timeout=0.2)


def test_two_units_share_one_serial_line():
    with ExitStack() as stack:
        (near, near_port), (far, far_port) = os.openpty(), os.openpty()
        for descriptor in (near, near_port, far, far_port):
            stack.callback(os.close, descriptor)
            tty.setraw(descriptor)
        bridge = [(near, far), (far, near)]
        stack.enter_context(serving(ModbusSerialServer, bridge=bridge, port=os.ttyname(far_port), baudrate=19200))
        line = {"kind": "modbus", "device": os.ttyname(near_port), "baud": 19200, "timeout": 30}
        pollers = [stack.enter_context(polling(**line, unit=n, register=0, register_type="input")) for n in (1, 2)]
        for poller in pollers:
            poller.request()
        assert [read(poller) for poller in pollers] == [[215], [216]]
