"""Docker: the Compose file, the Swarm stack, and the launcher that drives containers."""
