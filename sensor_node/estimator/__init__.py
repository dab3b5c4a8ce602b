"""The pure estimator: no socket, clock or global random state."""
