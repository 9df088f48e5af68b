"""Choosing and combining models, as a thin layer on batches of fits."""
