"""The state-space system, its checks, and its meeting with the observations."""
