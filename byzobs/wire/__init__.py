"""Frames, and the authenticated ZeroMQ links that carry them."""
