"""The memory that a model needs."""

from jssm.system.memory import check_memory


def check_size(states: int, steps: int = 0) -> None:
    """Raise if a system, and the covariances of a filter over so many steps, exceed the limit."""
    over = f" over {steps:,} steps" if steps else ""
    check_memory(
        8.0 * max(states, 1) ** 2 * (64 + 2 * steps),
        f"A model with {states:,} state{'s' * (states != 1)}{over}",
        f"Use fewer states{' or steps' * bool(steps)}, for example a Seasonal with a few harmonics",
    )
