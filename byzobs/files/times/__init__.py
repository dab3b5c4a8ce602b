"""Recordings with time stamps: reading the stamps, and placing the rows on steps."""
