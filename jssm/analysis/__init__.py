"""Forecasts, residuals and diagnostics of a system with known parameters."""
