"""From a scenario to the files that Docker reads."""
