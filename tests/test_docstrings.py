"""The examples in docstrings run, and every public function has one."""

import doctest
import importlib
import inspect
import re
from pathlib import Path

import pytest

import byzobs

ROOT = Path(__file__).parents[1]
PACKAGES = ("byzobs", "byzobs_lab", "coordinator", "deploy", "plant_sim", "sensor_node")
MODULES_WITH_EXAMPLES = sorted(
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for package in PACKAGES
    for path in (ROOT / package).rglob("*.py")
    if b"    >>> " in path.read_bytes()
)


@pytest.mark.parametrize("name", MODULES_WITH_EXAMPLES)
def test_the_examples_give_what_they_show(name, monkeypatch):
    monkeypatch.chdir(ROOT)
    outcome = doctest.testmod(importlib.import_module(name), verbose=False)
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("name", [name for name in byzobs.__all__ if name.islower()])
def test_a_public_function_describes_its_parameters_and_result_and_has_an_example(name):
    function = getattr(byzobs, name)
    text = inspect.getdoc(function)
    assert set(inspect.signature(function).parameters) <= set(re.findall(r"^(\w+): ", text, re.MULTILINE))
    assert re.search(r"^(Returns|Yield) ", text, re.MULTILINE)
    assert any(f"{name}(" in example.source for example in doctest.DocTestParser().get_examples(text))
    assert function.__module__ in MODULES_WITH_EXAMPLES
