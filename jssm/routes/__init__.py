"""The ways to compute a result, the checks of their accuracy, and the choice among them."""
