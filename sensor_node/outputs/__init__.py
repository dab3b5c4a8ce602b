"""What a node tells the machine that it runs on: estimates, health, metrics and signs of life."""
