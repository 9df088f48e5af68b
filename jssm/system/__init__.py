"""The state-space system, its checks and its stationary start."""
