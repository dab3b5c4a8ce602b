"""Output for a person or a script. rich is imported on use, because a node needs none of it."""

import logging
import shutil
import sys
import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from time import monotonic

import msgspec

_PLAIN_PROGRESS_S = 5.0
# The joiners of Persian, Indic scripts and emoji, and no-break, thin and ideographic spaces.
_IN_WORDS = dict.fromkeys(map(ord, "\u200c\u200d\u00a0\u202f\u2009\u3000"), " ")


def is_printable(text: str) -> bool:
    """Like str.isprintable, but it allows the joiners and the spaces that ordinary words are spelt with."""
    return text.isprintable() or text.translate(_IN_WORDS).isprintable()


def plain(text: str) -> str:
    """Text with control characters spelt out, so that it cannot steer a terminal."""
    return "".join(c if is_printable(c) or c == "\n" else ascii(c)[1:-1] for c in text)


def say(paragraphs: Iterable[str], *, stderr: bool = False) -> None:
    """Print paragraphs, folded to the terminal. A pipe gets each on one line."""
    stream = sys.stderr if stderr else sys.stdout
    width = min(100, shutil.get_terminal_size().columns)
    for paragraph in map(plain, paragraphs):
        if stream.isatty():
            paragraph = textwrap.fill(paragraph, width, break_long_words=False, break_on_hyphens=False)
        print(paragraph + "\n", file=stream, flush=True)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        logging.getLogger("byzobs").warning("%s", warning)


def print_json(value: object) -> None:
    """One line of strict JSON on standard output. NaN and infinities become null."""
    print(msgspec.json.encode(value).decode(), flush=True)


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], *, stderr: bool = False) -> None:
    """Cells are shown as they are, never as markup."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for title in header:
        table.add_column(Text(plain(title)), overflow="fold")
    for row in rows:
        table.add_row(*(Text(plain(cell)) for cell in row))
    stream = sys.stderr if stderr else sys.stdout
    Console(file=stream, width=None if stream.isatty() else 160).print(table)


@contextmanager
def progress(label: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes the count done: a bar on a terminal, else a line now and then."""
    if not sys.stderr.isatty():
        next_line = monotonic() + _PLAIN_PROGRESS_S

        def print_line(done: int) -> None:
            nonlocal next_line
            if monotonic() >= next_line:
                next_line = monotonic() + (_PLAIN_PROGRESS_S if total else 12 * _PLAIN_PROGRESS_S)
                print(f"{plain(label)}: {done:,}" + (f" of {total:,}" if total else ""), file=sys.stderr)

        yield print_line
        return

    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn()
    with Progress(*columns, TimeRemainingColumn(), console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(plain(label), total=total)
        yield lambda done: bar.update(task, completed=done)
