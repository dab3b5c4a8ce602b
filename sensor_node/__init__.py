"""One sensor: the estimator, the faults that it can act out, and its process."""
