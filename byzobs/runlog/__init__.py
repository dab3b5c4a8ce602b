"""The record of a run: its log, its summary and its export."""
