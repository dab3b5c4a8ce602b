"""Pages as HTML."""

from collections.abc import Hashable, Sequence
from functools import cache
from importlib.resources import files
from itertools import count
from typing import Literal

import jinja2
from markupsafe import Markup

from byzobs.report.charts.chart import Chart
from byzobs.report.pages.model import Page, Section, Verdict
from byzobs.terminal import plain

GENERATOR = '<meta name="generator" content="byzobs">'
OFFLINE_POLICY = (
    "default-src 'none'; style-src 'unsafe-inline'; img-src data:; base-uri 'none'; form-action 'none'"
)
_MOST_KEPT = 16

# A file serves every screen, so it holds a wide chart twice. The live page is told which screen asks.
Screen = Literal["wide", "narrow", "any"]


class Drawings:
    """Draws charts, and keeps those that may be asked for again."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, Markup] = {}
        self._salts = count()

    def svg(self, chart: Chart, wide: bool) -> Markup:
        from byzobs.report.charts.canvas import inline_svg

        key = chart.name, chart.column, chart.identity, wide
        drawn = self._kept.get(key) or Markup(inline_svg(chart, wide, str(next(self._salts))))
        if chart.identity is not None:
            if len(self._kept) >= _MOST_KEPT:
                self._kept.clear()
            self._kept[key] = drawn
        return drawn


def page_html(page: Page) -> str:
    return (
        templates()
        .get_template("page.html")
        .render(
            page=page,
            generator=Markup(GENERATOR),
            policy=OFFLINE_POLICY,
            style=Markup(asset("style.css")),
            status=Markup(verdicts_html(page.verdicts)),
            views=Markup(sections_html(page.sections, Drawings(), "any")),
        )
    )


def verdicts_html(verdicts: Sequence[Verdict]) -> str:
    return templates().get_template("verdicts.html").render(verdicts=verdicts)


def sections_html(sections: Sequence[Section], drawings: Drawings, screen: Screen) -> str:
    return templates().get_template("sections.html").render(sections=sections, svg=drawings.svg, screen=screen)


def asset(name: str) -> str:
    return (files("byzobs.report") / "templates" / name).read_text(encoding="utf-8")


@cache
def templates() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.FunctionLoader(asset),
        autoescape=True,
        # Escaping leaves control characters, and one of those can turn the rest of a line around.
        finalize=lambda value: plain(value) if type(value) is str else value,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
