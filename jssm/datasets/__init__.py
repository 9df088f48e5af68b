"""Classic series for examples and tests. Each loader credits its source."""

from jssm.datasets.classic import (
    air_passengers,
    boat_race,
    dome_c,
    internet_users,
    motorcycle,
    nile,
    seat_belts,
)

__all__ = [
    "air_passengers",
    "boat_race",
    "dome_c",
    "internet_users",
    "motorcycle",
    "nile",
    "seat_belts",
]
