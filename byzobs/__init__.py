"""A Byzantine-resilient distributed observer. This is the library; `coordinator` runs scenarios."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from byzobs.attack_api import AttackView, Lie
    from byzobs.errors import InputError, RunError
    from byzobs.feasibility.check import check
    from byzobs.scenario.build import make_scenario
    from byzobs.scenario.load import load_scenario
    from byzobs.scenario.model import Scenario

__all__ = ["AttackView", "InputError", "Lie", "RunError", "Scenario", "check", "load_scenario", "make_scenario"]

# Loaded on first use, since every node imports this package and needs none of these.
_MODULES = {
    "AttackView": "attack_api",
    "InputError": "errors",
    "Lie": "attack_api",
    "RunError": "errors",
    "Scenario": "scenario.model",
    "check": "feasibility.check",
    "load_scenario": "scenario.load",
    "make_scenario": "scenario.build",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'byzobs' has no attribute '{name}'")
    return getattr(importlib.import_module(f"byzobs.{_MODULES[name]}"), name)
