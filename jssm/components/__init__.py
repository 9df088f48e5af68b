"""The terms of which a model is the sum."""
