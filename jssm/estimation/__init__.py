"""Maximum likelihood for one series and for many."""
