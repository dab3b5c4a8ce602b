"""Live inputs: each column of B has one owner, which announces it at every step."""
