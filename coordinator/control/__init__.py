"""What an operator can ask of a running coordinator: to inject faults, and to show the network."""
