"""The limits that bind any algorithm: critical sets and pair cuts."""
