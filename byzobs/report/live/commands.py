"""`byzobs live`."""

import ipaddress
import logging
from pathlib import Path

import click

from byzobs.errors import InputError
from byzobs.options import PATH
from byzobs.signals import until_terminated


@click.command(context_settings={"show_default": True})
@click.argument("run", type=PATH)
@click.option("--host", default="127.0.0.1", help="The address to listen on. Watching needs no password.")
@click.option("--port", type=click.IntRange(0, 65535), default=8050, help="0 takes a free one.")
@click.option("--allow-host", "names", multiple=True, help="A host name under which browsers may ask for it.")
@click.option(
    "--control",
    type=PATH,
    help="The coordinator's state folder, such as BUNDLE/state. It adds buttons that inject faults.",
)
def live(run: Path, host: str, port: int, names: tuple[str, ...], control: Path | None) -> None:
    """Serve a page that follows the run log RUN, or the newest *.db in the folder RUN.

    The log need not exist yet. The page can change nothing, unless --control is given and the scenario has
    injectable = true. Its buttons then need the token that this command prints.
    """
    if control and (control / "bundle.json").exists():
        raise InputError(f"{control}: this is a bundle. Give --control its state folder, {control / 'state'}.")
    with until_terminated():
        from byzobs.report.live.server import LiveServer

        with LiveServer(run, host, port, names, control) as server:
            if not ipaddress.ip_address(server.socket.getsockname()[0]).is_loopback:
                logging.getLogger("byzobs").warning("anyone who can reach this port can watch the run.")
            click.echo(f"Live page: {server.url}")
            if server.buttons:
                click.echo(f"Token for its buttons: {server.buttons.token}")
            server.serve_forever()
