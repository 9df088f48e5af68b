"""Forecasts from a system with known parameters."""
