"""Checks of plain arguments, so that the same fault gets the same words everywhere."""

from collections.abc import Collection
from typing import Any

import numpy as np


def check_choice(name: str, found: Any, choices: Collection[str]) -> None:
    """Raise unless the argument is one of the named choices."""
    if not isinstance(found, str) or found not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}; found {found!r}.")


def check_count(name: str, found: Any, least: int = 1) -> None:
    """Raise unless the argument is a whole number from `least`."""
    if isinstance(found, bool) or not isinstance(found, int | np.integer) or found < least:
        raise ValueError(f"{name} must be a whole number from {least}; found {found!r}.")
