"""Registers of a Modbus device, over TCP or over a serial line (RTU). Nothing is ever written to it."""

import logging
import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import Literal
from weakref import WeakValueDictionary

import msgspec
import numpy as np
from pymodbus.client import ModbusSerialClient, ModbusTcpClient
from pymodbus.exceptions import ConnectionException, ModbusException

from byzobs.scenario.tables.server import host_and_port
from sensor_node.drivers.driver import Driver, DriverSpec, Missing

_REFUSALS = {
    1: "it has no registers of that type",
    2: "it has no such register; addresses count from 0, so a manual's 40001 is holding register 0",
    10: "the gateway has no path to that unit",
    11: "the unit behind the gateway did not answer",
}

# pymodbus logs every failure, and the node's own log says the same at a bearable rate.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)


class ModbusSpec(DriverSpec, frozen=True, kw_only=True):
    host: str = ""
    device: str = ""
    baud: int = 9600
    parity: Literal["none", "even", "odd"] = "none"
    stop_bits: int = 1
    unit: int = 1
    register: list[int]
    register_type: Literal["holding", "input"]
    data_type: str  # numpy's name for it
    word_order: Literal["big", "little"]
    timeout_s: float = msgspec.field(name="timeout", default=2.0)

    def place(self) -> Sequence[str]:
        return self.host or self.device, f"unit {self.unit}", "register", ",".join(map(str, self.register))


def decode(words: Sequence[int], data_type: str, word_order: str) -> float:
    """Each word is big-endian, by the standard. Which word comes first is up to the maker."""
    ordered = np.array(words if word_order == "big" else words[::-1], ">u2")
    return float(ordered.view(np.dtype(data_type).newbyteorder(">"))[0])


class _Bus:
    """A connection that a node's drivers share, since a serial port opens only once and a gateway has few."""

    def __init__(self, spec: ModbusSpec) -> None:
        self.lock = threading.Lock()
        self.client: ModbusTcpClient | ModbusSerialClient
        if spec.host:
            host, port = host_and_port(spec.host)
            self.client = ModbusTcpClient(host, port=port, timeout=spec.timeout_s, retries=0)
        else:
            self.client = ModbusSerialClient(
                spec.device,
                baudrate=spec.baud,
                parity=spec.parity[0].upper(),
                stopbits=spec.stop_bits,
                timeout=spec.timeout_s,
                retries=0,
            )


_buses: WeakValueDictionary[tuple[object, ...], _Bus] = WeakValueDictionary()


class Modbus(Driver):
    spec_type = ModbusSpec
    spec: ModbusSpec

    def __init__(self, spec: ModbusSpec, in_order: bool) -> None:
        super().__init__(spec, in_order)
        self._bus = _buses.setdefault((spec.host, spec.device, spec.baud, spec.parity, spec.stop_bits), _Bus(spec))

    def read(self) -> Sequence[float]:
        client = self._bus.client
        with self._bus.lock:
            try:
                if client.connected:
                    # A server may have restarted, or closed a connection that was idle. That costs no reading.
                    with suppress(ConnectionException, ConnectionError):
                        return self._read_registers()
                    self.close()
                if not client.connect():
                    raise Missing("cannot connect" if self.spec.host else "cannot open the port")
                return self._read_registers()
            except (ModbusException, OSError):
                self.close()  # or a late answer could be taken for that of the next request
                raise Missing("gave no valid answer; check the unit, and the settings of the line") from None

    def close(self) -> None:
        self._bus.client.close()  # type: ignore[no-untyped-call]

    def _read_registers(self) -> list[float]:
        spec, client = self.spec, self._bus.client
        ask = client.read_holding_registers if spec.register_type == "holding" else client.read_input_registers
        count = np.dtype(spec.data_type).itemsize // 2
        values = []
        for address in spec.register:  # one by one, since a device may refuse the addresses in between
            answer = ask(address, count=count, device_id=spec.unit)
            if answer.isError():
                code = answer.exception_code
                raise Missing(f"refused register {address}: {_REFUSALS.get(code, f'exception code {code}')}")
            if len(answer.registers) != count:
                raise Missing(f"gave {len(answer.registers)} registers in place of {count}")
            values.append(decode(answer.registers, spec.data_type, spec.word_order))
        return values
