"""What the launcher does through the Docker SDK."""
