"""The pure functions of a system and its observations."""
