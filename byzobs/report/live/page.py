"""The live page as HTML."""

from markupsafe import Markup

from byzobs.report.live.headline import Headline
from byzobs.report.pages.markup import GENERATOR, OFFLINE_POLICY, asset, templates

POLICY = f"{OFFLINE_POLICY}; script-src 'self'; connect-src 'self'"


def shell_html(headline: str, has_buttons: bool) -> str:
    """The whole page around the HTML of its headline. The script fills in the plots."""
    return (
        templates()
        .get_template("live.html")
        .render(
            generator=Markup(GENERATOR),
            style=Markup(asset("style.css") + asset("live.css")),
            headline=Markup(headline),
            has_buttons=has_buttons,
        )
    )


def headline_html(headline: Headline) -> str:
    return templates().get_template("headline.html").render(headline=headline, verdict=headline.verdict)


def script() -> str:
    return asset("live.js")
