"""Refusing a model that cannot fit in memory, before anything is allocated."""

import os

_VARIABLE, _DEFAULT_GB = "JSSM_MAX_GB", 8.0


def check_size(states: int, steps: int = 0) -> None:
    """Raise if a system, and the covariances of a filter over so many steps, exceed the limit."""
    setting = os.environ.get(_VARIABLE, _DEFAULT_GB)
    try:
        limit = float(setting)
    except ValueError:
        raise ValueError(f"{_VARIABLE} must be a number of gigabytes; found {setting!r}.") from None
    needed = 8e-9 * states**2 * (64 + 2 * steps)
    if needed > limit:
        over = f" over {steps:,} steps" if steps else ""
        raise ValueError(
            f"A model with {states:,} states{over} needs about {needed:,.3g} GB of memory, and the "
            f"limit is {limit:g} GB. Use fewer states, for example a Seasonal with a few "
            f"harmonics, or raise the limit with the environment variable {_VARIABLE}."
        )
