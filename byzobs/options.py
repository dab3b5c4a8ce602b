"""The arguments and options that the commands of several packages share."""

from pathlib import Path

import click

PATH = click.Path(path_type=Path)
scenario_argument = click.argument("file", metavar="SCENARIO", type=PATH)
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object on standard output.")
