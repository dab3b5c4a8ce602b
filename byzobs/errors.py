"""The errors that a user is shown in place of a traceback."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Bad input. The message names the file, the place and the cure. Exit code 2."""


class RunError(RuntimeError):
    """A run could not start or go on, through no fault of its input. Exit code 1."""


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place` in front of any InputError raised inside, unless it stands there already."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {str(error).removeprefix(f'{place}: ')}") from None


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The cure for an unknown word: the nearest choice, or else a list of them."""
    known = list(choices)
    by_folded = {choice.casefold(): choice for choice in known[:5000]}
    nearest = difflib.get_close_matches(word[:200].casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean '{by_folded[nearest[0]]}'?"
    return f"Choose from: {listed(known, most=20)}."


def listed(words: Iterable[object], most: int = 12) -> str:
    """Words joined by commas, cut short when there are many."""
    texts = [str(word) for word in words]
    shown = ", ".join(texts[:most])
    return shown if len(texts) <= most else f"{shown} and {len(texts) - most:,} more"
