"""A reader for each table of the scenario file."""
