"""Coverage-guided fuzzing of all that a peer's bytes reach: `make fuzz`."""

import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["byzobs.wire", "byzobs.runlog", "coordinator", "sensor_node"]):
    from tests.wire.decoding import VALID_FRAMES, take_in

with tempfile.TemporaryDirectory() as corpus:
    for number, frame in enumerate(VALID_FRAMES):
        Path(corpus, str(number)).write_bytes(frame)
    atheris.Setup([*sys.argv, "-max_len=1024", corpus], take_in)
    atheris.Fuzz()
