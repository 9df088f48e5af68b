"""Lengthening a system in time, so that series of similar length share a program."""

import jax
import numpy as np

from jssm.base.sizes import pad_steps, round_length
from jssm.system.checks import varies
from jssm.system.observations import Data
from jssm.system.statespace import StateSpace, unchecked

_MOST_PADDED_ENTRIES = 2**22  # Of n m^2. Beyond it a pass costs more than compiling one.


def over_time(ssm: StateSpace, name: str, n: int) -> np.ndarray:
    """A field with a time axis, whether or not it varies."""
    value = np.asarray(getattr(ssm, name))
    return value if varies(name, value) else np.broadcast_to(value, (n, *value.shape))


def padded(ssm: StateSpace, data: Data) -> tuple[StateSpace, Data]:
    """Append steps at which nothing is observed and the state stands still."""
    n, m = len(data.values), len(ssm.initial_mean)
    length = round_length(n)
    if length * m**2 > _MOST_PADDED_ENTRIES:
        return ssm, data
    fills = {name: value[-1] for name, value in vars(ssm).items() if varies(name, value)}
    fills |= {"transition": np.eye(m), "selection": 0.0, "state_intercept": 0.0}
    fields = {name: pad_steps(over_time(ssm, name, n), length, x) for name, x in fills.items()}
    return unchecked(ssm, **fields), jax.tree.map(lambda x: pad_steps(x, length, False), data)
