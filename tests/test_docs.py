"""The commands and code in the docs are run, and their links lead somewhere."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import click
import pytest

from byzobs.cli import main
from tests.support import EXAMPLES, ROOT

BLOCK = re.compile(r"^```(\w+)(?: title=(\S+))?\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_BYZOBS = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}


def scripts(page, language):
    """The page's blocks in that language, for a test that must run them in its own way."""
    return [text for found, _, text in BLOCK.findall((ROOT / page).read_text()) if found == language]


def block_with(page, words):
    """The lines of the one `console` block that holds these words."""
    [block] = [text for text in scripts(page, "console") if words in text]
    return block.splitlines()


def follow(page, folder, languages):
    """Save each titled block as that file, and run the others in order. Returns what each printed."""
    printed = []
    for language, title, text in BLOCK.findall((ROOT / page).read_text()):
        if title:
            (folder / title).write_text(text)
        elif language in languages and not text.startswith("make "):
            command = ["sh", "-ec", text] if language == "sh" else [sys.executable, "-c", text]
            done = subprocess.run(command, cwd=folder, env=WITH_BYZOBS, capture_output=True, text=True)
            assert done.returncode == 0, f"{text}\n{done.stdout}\n{done.stderr}"
            printed.append(done.stdout)
    return printed


@pytest.mark.slow
def test_the_getting_started_page(tmp_path):
    printed = follow("docs/getting-started.md", tmp_path, ("sh", "python"))
    assert len(printed) == 5
    assert "honest-setup" in printed[1].lower()
    assert (tmp_path / "pendulum.csv").read_text().startswith("step,node,status,error,angle,rate\n")


@pytest.mark.slow
def test_the_readme(tmp_path):
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    assert follow("README.md", tmp_path, ("sh", "python"))


@pytest.mark.slow
def test_closing_the_loop(tmp_path):
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    checked, guarded, plain, _ = follow("docs/closed-loop.md", tmp_path, ("sh", "python"))
    assert "stable" in checked and "stayed within" in guarded and "at step 120" in plain and "It fell." in plain


@pytest.mark.slow
def test_starting_processes_by_hand(tmp_path):
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    [printed] = follow("docs/runs.md", tmp_path, ("sh",))
    assert "Tracking: every regular node" in printed


@pytest.mark.system
@pytest.mark.timeout(900)
def test_make_demo_sets_up_a_fresh_clone(tmp_path):
    """The README's other make command is the one that runs these tests."""
    assert re.search(r"```sh\nmake demo\b.*\nmake test\b", (ROOT / "README.md").read_text())
    subprocess.run(["git", "clone", "--quiet", ROOT, tmp_path], check=True)
    done = subprocess.run(["make", "demo"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    [page] = (tmp_path / "runs").rglob("*.html")
    assert page.name in done.stdout


def test_the_python_on_the_page_of_the_api(tmp_path):
    assert follow("docs/python-api.md", tmp_path, ("python",))


def test_the_python_on_the_chaos_page(tmp_path):
    assert follow("docs/chaos.md", tmp_path, ("python",))


def test_some_test_runs_every_block_of_shell_or_python():
    """A test must name the page and the languages on one line, in a call of `follow` or `scripts`."""
    tests = "\n".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    calls = re.findall(r'\b(?:follow|scripts)\("([\w/.-]+)",(.*)', tests)
    run = {(ROOT / page, language) for page, rest in calls for language in re.findall(r'"(\w+)"', rest)}
    shown = {(page, language) for page in PAGES for language, _, _ in BLOCK.findall(page.read_text())}
    assert not {(page, language) for page, language in shown if language in ("sh", "python")} - run


def unknown_words(line):
    """The subcommand and the flags, of those that follow `byzobs`, that it does not have."""
    command, words = main, line.split()
    while isinstance(command, click.Group) and words and words[0][0].islower():
        name = words.pop(0)
        if (command := command.get_command(click.Context(command), name)) is None:
            return [name]
    known = {
        flag for each in command.get_params(click.Context(command)) for flag in each.opts + each.secondary_opts
    }
    flags = re.findall(r"--[\w-]+", " ".join(words).partition("-- ")[0])
    return [flag for flag in flags if flag not in known]


def test_a_wrong_command_or_flag_is_noticed():
    assert unknown_words("serv site.toml") == ["serv"]
    assert unknown_words("fleet install bundles --user pi --usr pi") == ["--usr"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_commands_and_flags_in_console_blocks_and_in_the_text_exist(page):
    lines = re.findall(r"(?:^| )byzobs ([a-z].*)", "".join(scripts(page, "console")), re.MULTILINE)
    for line in lines + re.findall(r"`byzobs ([a-z][^`]*)`", BLOCK.sub("", page.read_text())):
        assert not unknown_words(line), line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_named_files_exist(page):
    assert not any("```" in block for _, _, block in BLOCK.findall(page.read_text())), "a block is not closed"
    text = BLOCK.sub("", page.read_text())
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
    for path in re.findall(
        r"`((?:byzobs|byzobs_lab|sensor_node|plant_sim|deploy|coordinator|tests|examples|benchmarks)/[\w/.-]*)`",
        text,
    ):
        assert (ROOT / path).exists(), path
