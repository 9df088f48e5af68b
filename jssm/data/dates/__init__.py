"""Dates: reading them in any form, and finding their step."""
