"""Lengthening a system in time, so that series of similar length share a program."""

import jax
import numpy as np

from jssm.base.sizes import pad_steps, round_length
from jssm.system.checks import varies
from jssm.system.observations import Data
from jssm.system.statespace import StateSpace, unchecked

_MOST_PADDED_ENTRIES = 2**25  # Of n m^2. Beyond it the padding costs more than compiling.
_MOST_GROWTH = 1e9


def over_time(ssm: StateSpace, name: str, n: int) -> np.ndarray:
    """A field with a time axis, whether or not it varies."""
    value = np.asarray(getattr(ssm, name))
    return value if varies(name, value) else np.broadcast_to(value, (n, *value.shape))


def padded(ssm: StateSpace, data: Data) -> tuple[StateSpace, Data]:
    """Append steps at which nothing is observed, unless the state could overflow in them."""
    n, m = len(data.values), len(ssm.initial_mean)
    length, T = round_length(n), ssm.transition
    fills = {name: value[-1] for name, value in vars(ssm).items() if varies(name, value)}
    if T.ndim == 3:
        fills["transition"] = np.eye(m)
    with np.errstate(all="ignore"):
        growth = np.abs(np.linalg.matrix_power(T, length - n)).max() if T.ndim == 2 else 1
    if length * m**2 > _MOST_PADDED_ENTRIES or not growth < _MOST_GROWTH:
        return ssm, data
    fields = {name: pad_steps(getattr(ssm, name), length, x) for name, x in fills.items()}
    return unchecked(ssm, **fields), jax.tree.map(lambda x: pad_steps(x, length, False), data)
