"""The plan for `fusion = true`, made at provisioning: which sensors, what lag, and at what cost."""
