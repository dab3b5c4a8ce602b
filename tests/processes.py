"""Starting the product's processes from a test, and looking in on them."""

import subprocess
from contextlib import suppress

import psutil

from byzobs import InputError
from byzobs.runlog.reader import RunLog
from tests.support import BYZOBS, wait_until


class Processes:
    """Ends, by id, whatever it started."""

    def __init__(self, folder):
        self._folder = folder
        self._started = []

    def start(self, *arguments, **options):
        errors = self._folder / f"stderr-{len(self._started)}.txt"
        with errors.open("w") as stream:
            command = [*BYZOBS, *map(str, arguments)]
            process = subprocess.Popen(
                command, stdout=subprocess.PIPE, stderr=stream, text=True, cwd=self._folder, **options
            )
        process.errors = errors
        self._started.append(process)
        return process

    def close(self):
        for process in self._started:
            process.kill()
            process.wait()
            process.stdout.close()
        for process in self._started:
            assert "Traceback" not in process.errors.read_text(), process.errors.read_text()


def logged_step(path):
    """The last step in a log that may not be there yet."""
    with suppress(InputError), RunLog(path) as log:
        return (log.span() or (-1, -1))[1]
    return -1


def wait_for_step(path, step):
    wait_until(lambda: logged_step(path) >= step, f"step {step} in the log", timeout_s=120)


def is_gone(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
