"""Coverage-guided fuzzing of the reader of time-stamped files: python -m tests.files.fuzz_stamps"""

import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["byzobs.files"]):
    from tests.files.stamp_reading import SEEDS, take_in

with tempfile.TemporaryDirectory() as corpus:
    for number, seed in enumerate(SEEDS):
        Path(corpus, str(number)).write_bytes(seed)
    atheris.Setup([*sys.argv, "-max_len=512", corpus], take_in)
    atheris.Fuzz()
