"""Classic series for examples and tests. Each loader credits its source."""

from jssm.datasets.classic import air_passengers, nile

__all__ = ["air_passengers", "nile"]
