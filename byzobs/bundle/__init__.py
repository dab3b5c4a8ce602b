"""What each process is given: specs in memory, and bundles on disk."""
