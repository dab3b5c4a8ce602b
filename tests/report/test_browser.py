"""The pages in headless Chromium."""

import os
import re
import signal

import pytest

from byzobs.errors import InputError
from byzobs.runlog.reader import RunLog
from tests.browser import chromium
from tests.report.logs import HOSTILE_NODES, HOSTILE_TITLE, SEVEN_NODES, write_hostile_scenario
from tests.support import CASES, byzobs, shared, wait_until

pytestmark = [pytest.mark.system, pytest.mark.xdist_group("browser")]
expect = pytest.importorskip("playwright.sync_api").expect

DESKTOP, PHONE = 1100, 375
# The texts of a figure that overlap another, or stick out of the figure.
CLASHES = """() => [...document.querySelectorAll("figure svg")].flatMap(svg => {
  if (!svg.checkVisibility()) return [];
  const frame = svg.getBoundingClientRect();
  const texts = [...svg.querySelectorAll("text")].map(text => [text.textContent, text.getBoundingClientRect()]);
  const cross = (a, b) => Math.min(a.right, b.right) - Math.max(a.left, b.left) > 1
    && Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > 3;
  return texts.filter(([, box], i) => box.left < frame.left - 1 || box.right > frame.right + 1
    || texts.slice(0, i).some(([, other]) => cross(box, other))).map(([text]) => text);
})"""


@pytest.fixture(scope="module")
def browser():
    with chromium() as (launched, _):
        yield launched


@pytest.fixture
def visit(browser):
    """Opens a URL. The test fails on any console message, script error, dialog or outside request."""
    pages, faults = [], []

    def open_page(url, width=DESKTOP):
        def screen(route):
            if route.request.url.startswith(url):
                route.continue_()
            else:
                faults.append(route.request.url)
                route.abort()

        pages.append(page := browser.new_page(viewport={"width": width, "height": 800}))
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda what: faults.append(str(what)))
        page.route("**", screen)
        page.goto(url)
        return page

    yield open_page
    for page in pages:
        page.close()
    assert faults == []


def assert_legible(page):
    assert page.locator("figure svg:visible").count() == page.locator("figure").count() > 0
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    assert page.evaluate(CLASHES) == []


def assert_page(visit, file, verdicts):
    for width in (DESKTOP, PHONE):
        page = visit(file.as_uri(), width)
        assert page.locator(".verdict h2").all_inner_texts() == verdicts
        expect(page.locator(".verdict h2").first).to_be_in_viewport()
        assert_legible(page)
    return page


def test_two_runs(visit, report, seven_nodes):
    page = assert_page(visit, report(seven_nodes["mean"], seven_nodes["lfre"]), ["Failed", "Tracking"])
    assert page.locator("[data-chart=error] svg").count() == 2


@pytest.mark.parametrize("case", ["intel-lab", "two-area-grid"])
def test_real_data(visit, command, report, tmp_path, case):
    command("simulate", shared(f"cases/{case}.toml"), "--out", tmp_path / "run.db")
    assert_page(visit, report(tmp_path / "run.db"), ["Unjudged"])


def test_two_hundred_nodes(visit, command, report, tmp_path):
    command("generate", "--nodes", 200, "--out", tmp_path / "large.toml")
    command("simulate", tmp_path / "large.toml", "--out", tmp_path / "run.db")
    assert_page(visit, report(tmp_path / "run.db"), ["Tracking"])


def test_check_and_chaos(visit, report, tmp_path):
    assert_page(visit, report(CASES / "pair-cut.toml"), ["Impossible"])
    byzobs("chaos", SEVEN_NODES, "--campaigns", 12, "--beyond", 1, "--out", tmp_path / "chaos")
    assert_page(visit, report(tmp_path / "chaos"), ["Held"])


def test_names_stay_text(serve, visit, command, report, tmp_path):
    scenario, log = write_hostile_scenario(tmp_path / "s.toml"), tmp_path / "run.db"
    command("simulate", scenario, "--out", log)
    for source, verdict in ((log, "Tracking"), (scenario, "Guaranteed")):
        page = assert_page(visit, report(source), [verdict])
        assert page.title().startswith(HOSTILE_TITLE) and page.locator("script, img").count() == 0
    page = visit(serve(log)[1], PHONE)
    expect(page.locator("[data-chart=status] svg")).to_contain_text("=1+1")
    assert page.locator(".nodes li").all_inner_texts().count(f"{HOSTILE_NODES[0]} lying") == 1
    assert sorted(tag.get_attribute("data-node") for tag in page.locator(".nodes li").all()) == sorted(
        HOSTILE_NODES
    )
    assert page.locator("main script, img").count() == 0
    assert_legible(page)


def pid_of(log, node):
    try:
        with RunLog(log) as run:
            return getattr(run.details().get(node), "pid", None)
    except InputError:
        return None


@pytest.mark.alone
def test_the_live_page_shows_a_killed_node_as_down(start, visit, tmp_path):
    scenario, log = tmp_path / "slow.toml", tmp_path / "run.db"
    text = re.sub(r"(?s)\[\[fault\]\].*", "[run]\nsteps = 800\nperiod = 0.25\n", SEVEN_NODES.read_text())
    scenario.write_text(text)
    run = start("run", scenario, "--out", log, "--live")
    page = visit(next(line for line in run.stderr if line.startswith("Live page: ")).split()[-1])
    expect(page.locator(".sentence")).to_contain_text("7 of 7 regular nodes report tracking")
    expect(page.locator("[data-chart=error] svg")).to_be_visible()
    assert page.locator(".nodes .down").count() == 0

    os.kill(wait_until(lambda: pid_of(log, "7"), "node 7's pid"), signal.SIGKILL)
    expect(page.locator(".nodes .down")).to_have_text("7 down", timeout=8000)
    expect(page.locator(".legend .cross")).to_be_visible()
    assert_legible(page)
