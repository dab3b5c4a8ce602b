"""`byzobs report`."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import click

from byzobs.errors import InputError
from byzobs.options import PATH
from byzobs.report.pages.model import Page
from byzobs.terminal import plain

_SQLITE_HEAD = b"SQLite format 3\0"


@click.command()
@click.argument("run", type=PATH)
@click.argument("other_run", type=PATH, required=False)
@click.option("--out", type=PATH, help="The page to write. [default: RUN's name, ending in .html]")
@click.option("--state", "states", multiple=True, help="A state to plot, by name or number. Repeat it for more.")
@click.option("--readings/--no-readings", default=True, help="Draw a recording's readings under the estimates.")
@click.option("--figures", type=PATH, help="A folder in which to save each figure too.")
@click.option("--format", "file_format", type=click.Choice(["svg", "png"]), help="Of the figures. [default: svg]")
def report(
    run: Path,
    other_run: Path | None,
    out: Path | None,
    states: tuple[str, ...],
    readings: bool,
    figures: Path | None,
    file_format: str | None,
) -> None:
    """Write the run log RUN as one page that needs no network; with OTHER_RUN, the two side by side.

    RUN may also be a scenario (.toml), for its check, or the result of `byzobs chaos`.
    """
    from byzobs.report.saving import require_replaceable, save_figures, save_page

    if file_format and not figures:
        raise InputError("--format is the format of saved figures. Add --figures FOLDER.")
    if out and out.suffix.lower() in (".svg", ".png", ".pdf"):
        raise InputError(f"{out}: a page is HTML. For pictures, add --figures FOLDER --format svg or png.")
    if os.path.isdir(run):
        run /= "result.json"
    out = out or run.with_suffix(".html")
    require_replaceable(out)
    page = _page(run, other_run, states, readings)
    if figures:
        saved = save_figures(page, figures, file_format or "svg")
        click.echo(plain(f"Figures: {len(saved)} in {figures}"))
    save_page(page, out)
    click.echo(plain(f"Report: {out}"))


def _page(run: Path, other_run: Path | None, states: Sequence[str], readings: bool) -> Page:
    # A log may have any name, so its content counts before its suffix.
    if run.suffix.lower() not in (".toml", ".json") or _is_sqlite(run):
        from byzobs.report.pages.run_page import run_page
        from byzobs.report.run_view import read_run

        return run_page([read_run(path, states, readings) for path in (run, other_run) if path])
    if other_run or states:
        raise InputError(f"{run}: not a run log. Only run logs go side by side, or take --state.")
    if run.suffix.lower() == ".json":
        from byzobs.report.pages.chaos_page import chaos_page
        from byzobs.runlog.campaigns import read_chaos_result

        return chaos_page(read_chaos_result(run), run.name)
    return _check_page(run)


def _check_page(file: Path) -> Page:
    from byzobs.feasibility.commands import check_in_terminal
    from byzobs.feasibility.impossible.budget import DEFAULT_BUDGET_S
    from byzobs.report.pages.check_page import check_page
    from byzobs.scenario.load import load_scenario
    from byzobs.scenario.soundness import numerical_warnings

    scenario = load_scenario(file)
    return check_page(
        scenario, check_in_terminal(scenario, DEFAULT_BUDGET_S), numerical_warnings(scenario), file.name
    )


def _is_sqlite(path: Path) -> bool:
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(len(_SQLITE_HEAD)) == _SQLITE_HEAD
    return False
