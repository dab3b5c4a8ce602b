"""Fusion of relayed measurements, guarded by LFRE. As pure as the estimator."""
