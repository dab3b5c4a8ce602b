"""Real devices in place of the simulated plant."""
