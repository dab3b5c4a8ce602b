"""What the commands that run a scenario share."""

import re
import secrets
from datetime import datetime
from pathlib import Path

import click

from byzobs.scenario.load import FILTERS, load_scenario
from byzobs.scenario.model import Scenario

PACKAGED_SCENARIO = Path(__file__).with_name("demo.toml")

filter_option = click.option(
    "--filter", "filter_name", type=click.Choice(FILTERS), help="'mean' is the baseline that does not trim."
)


def load_with_filter(path: Path, filter_name: str | None) -> Scenario:
    scenario = load_scenario(path)
    return scenario.varied(filter=filter_name) if filter_name else scenario


def new_run_path(name: str, suffix: str = "") -> Path:
    """runs/<name>-<date>-<time>, with a few random digits that keep two runs of one second apart."""
    stem = re.sub(r"[^\w-]+", "-", name).strip("-")[:40] or "run"
    return Path("runs") / f"{stem}-{datetime.now():%Y%m%d-%H%M%S}-{secrets.token_hex(2)}{suffix}"
