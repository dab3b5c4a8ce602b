"""pymodbus's own servers, on a thread."""

import asyncio
import os
import struct
import threading
from contextlib import contextmanager

from pymodbus.simulator import DataType, SimData, SimDevice


def words(letter, value):
    packed = struct.pack(f">{letter}", value)
    return list(struct.unpack(f">{len(packed) // 2}H", packed))


HOLDING = [*words("h", -125), *words("f", 21.5), *words("f", 21.5)[::-1], *words("i", -70_000), *words("d", 0.1)]
HOLDING += words("f", float("nan"))


def device(unit, reading):
    bits = [[SimData(0, values=False, datatype=DataType.BITS)] for _ in range(2)]
    registers = [[SimData(0, values=values, datatype=DataType.REGISTERS)] for values in (HOLDING, [reading])]
    return SimDevice(unit, simdata=(*bits, *registers))


@contextmanager
def serving(server_type, reading=215, bridge=(), **place):
    """Units 1 and 2, whose input register 0 holds `reading` and one more."""
    loop = asyncio.new_event_loop()

    async def start():
        for source, sink in bridge:
            loop.add_reader(source, lambda source=source, sink=sink: os.write(sink, os.read(source, 256)))
        server = server_type([device(1, reading), device(2, reading + 1)], **place)
        await server.serve_forever(background=True)
        return server

    server = loop.run_until_complete(start())
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        yield
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.run_until_complete(server.shutdown())
        loop.run_until_complete(asyncio.sleep(0))
        loop.close()
