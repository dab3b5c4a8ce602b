"""The faults that a node acts out, as pure as the estimator."""
