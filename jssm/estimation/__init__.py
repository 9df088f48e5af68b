"""Maximising a likelihood for a batch of series. Arrays in, arrays out."""
