"""Processes on hosts of their own: addresses, systemd units, and installation over SSH."""
