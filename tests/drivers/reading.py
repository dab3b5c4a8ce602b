"""A driver as a scenario gives it, read the way that a node does."""

from contextlib import contextmanager
from pathlib import Path

from byzobs.scenario.devices import for_bundle
from byzobs.scenario.tables.driver import read_drivers
from sensor_node.drivers.bank import open_driver
from sensor_node.drivers.poller import Poller


@contextmanager
def polling(channels=1, in_order=True, **entry):
    [settings] = read_drivers([entry], channels, Path.cwd())
    poller = Poller(open_driver(for_bundle(settings, "7"), in_order))
    try:
        yield poller
    finally:
        poller.close()


def read(poller):
    """The values, with None for a missing one."""
    poller.request()
    assert poller.answered.wait(60)
    return [None if value != value else value for value in poller.take().tolist()]


def read_once(channels=1, **entry):
    with polling(channels, **entry) as poller:
        return read(poller)


def trouble(**entry):
    """Why one read gives nothing. It must have been counted."""
    with polling(**entry) as poller:
        assert (read(poller), poller.tally.missing) == ([None], 1)
        return poller.tally.trouble
