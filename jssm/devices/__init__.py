"""Spreading jobs over cores, devices and processes."""
