import sys

import jax
import pytest

from jssm.kalman.room import Room


@pytest.mark.skipif(sys.platform != "linux", reason="The limit on memory maps is Linux's.")
@pytest.mark.parametrize(("share", "traces"), [(1.0, 1), (0.0, 2)])
def test_programs_are_dropped_when_maps_run_short_even_in_the_middle_of_a_trace(share, traces):
    seen = []

    @jax.jit
    def double(x):
        seen.append(x)
        return 2 * x

    @jax.jit
    def outer(x):
        Room(share).make()
        return x + 1

    assert (double(1.0), outer(1.0), double(2.0)) == (2, 2, 4)
    assert len(seen) == traces
