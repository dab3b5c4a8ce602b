"""Readers for the files that users bring: text, matrices, recordings and networks."""
