"""A time-stamped file ten times as long loads in ten times the time, and in no more memory."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from byzobs.limits import MAX_ROWS

# The peak comes from /proc, because ru_maxrss would start from the parent's size.
LOAD = """
import json, re, sys, time
from byzobs import InputError
from byzobs.scenario.tables.recording import read_columns
start = time.process_time()
try:
    steps = read_columns(sys.argv[1], list("abcd")).readings.rows
except InputError:
    steps = 0
peak_kb = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
print(json.dumps([steps, time.process_time() - start, peak_kb / 1024]))
"""


def write_log(path: Path, rows: int, long: bool) -> None:
    """Four probes, read once per second with jitter. `long` gives each reading its own row."""
    rng = np.random.default_rng(0)
    steps = rows // 4 if long else rows
    with path.open("w") as file:
        file.write("time,name,value\n" if long else "time,a,b,c,d\n")
        for first in range(0, steps, 25_000):
            milliseconds = 1000 * np.arange(first, first + 25_000) + rng.integers(0, 100, 25_000)
            stamps = np.datetime_as_string(np.datetime64("2026-03-01T00:00:00.000") + milliseconds).tolist()
            endings = [f"Z,{name},20.25\n" for name in "abcd"] if long else ["Z,20.25,20.31,19.98,20.07\n"]
            file.writelines(stamp + ending for stamp in stamps for ending in endings)


def load(path: Path) -> tuple[int, float, float]:
    """The steps, the CPU seconds and the peak memory in MB."""
    done = subprocess.run([sys.executable, "-c", LOAD, path], capture_output=True, check=True)
    steps, seconds, megabytes = json.loads(done.stdout)
    return steps, seconds, megabytes


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log.csv")
        for long in (False, True):
            measured = []
            for rows in (MAX_ROWS, MAX_ROWS // 10):
                write_log(path, rows, long)
                steps, *cost = load(path)
                assert steps == (rows // 4 if long else rows)
                measured.append(cost)
            (long_s, long_mb), (short_s, short_mb) = measured
            with path.open("a") as file:
                file.write("1970-01-01T00:00:00Z," + ("a,1\n" if long else "1,1,1,1\n"))
            steps, refusal_s, _ = load(path)
            assert not steps
            print(
                f"{'one reading' if long else 'four readings'} per row, {MAX_ROWS:,} rows against a tenth: "
                f"{long_s / short_s:.1f} × the time ({long_s:.0f} s), {long_mb / short_mb:.2f} × the memory "
                f"({long_mb:.0f} MB). A stray stamp is refused in {refusal_s / short_s:.1f} × the time of a load."
            )


if __name__ == "__main__":
    main()
