import logging
import os
from contextlib import closing

import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
# Hypothesis also draws the constants of whichever modules are loaded, so its cases would vary from run to run.
providers._get_local_constants = providers.Constants


@pytest.fixture
def processes(tmp_path):
    from tests.processes import Processes

    with closing(Processes(tmp_path)) as started:
        yield started


@pytest.fixture(autouse=True)
def default_logging():
    """A command that runs in this process sets the logger up, and the next test must not inherit that."""
    logger = logging.getLogger("byzobs")
    logger.setLevel(logging.NOTSET)
    logger.handlers = []
