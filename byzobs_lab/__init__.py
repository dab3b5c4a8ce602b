"""Experiments on a scenario: simulate, chaos, prove, fit and demo."""
