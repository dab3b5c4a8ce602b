"""Seeded campaigns of random faults, and a judge of what held."""
