"""Refusing work that cannot fit in memory, before anything is allocated."""

import os

_VARIABLE, _DEFAULT_GB = "JSSM_MAX_GB", 8.0


def check_memory(needed: float, what: str, advice: str) -> None:
    """Raise if so many bytes exceed the limit. `what` and `advice` begin the two sentences."""
    setting = os.environ.get(_VARIABLE, _DEFAULT_GB)
    try:
        limit = float(setting)
    except ValueError:
        raise ValueError(f"{_VARIABLE} must be a number of gigabytes; found {setting!r}.") from None
    if (size := needed / 1e9) > limit:
        shown = f"{size:,.0f}" if size > 100 else f"{size:.3g}"
        raise ValueError(
            f"{what} needs about {shown} GB of memory, and the limit is {limit:g} GB. "
            f"{advice}, or raise the limit with the environment variable {_VARIABLE}."
        )
