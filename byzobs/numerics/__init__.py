"""Linear algebra: the shared modal basis, what a sensor sees of it, and observer gains."""
