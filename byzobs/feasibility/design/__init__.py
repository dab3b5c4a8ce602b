"""Making feasible networks: by repair, by growth, or at random."""
