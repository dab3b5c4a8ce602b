"""An adversary that tunes its attack on one scenario, by trial after trial.

`tactic.py` holds what can be tuned, `adversary.py` acts a tactic out, and `climb.py` keeps the best ones.
"""
