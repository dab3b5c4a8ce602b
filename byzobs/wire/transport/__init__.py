"""Sockets, keys and the guards around them. Nothing here looks inside a frame."""
