"""The plant: a model or a recording, and the process that publishes its measurements."""
