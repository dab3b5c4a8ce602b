"""Where processes run: provisioning, local processes, Docker, Swarm and Raspberry Pi."""
