"""Keeping compiled programs from using up the process's memory maps.

On Linux a compiled filter holds some hundreds of maps, JAX keeps every program, and a process may
have about 65,000. So the hundredth shape of input would end in a crash inside the compiler.
"""

import contextlib
import gc
import time
from pathlib import Path

import jax

_SECONDS_BETWEEN_LOOKS = 1.0


def _maps() -> int:
    return Path("/proc/self/maps").read_bytes().count(b"\n")


class Room:
    """Drops JAX's compiled programs when the maps in use pass a share of the limit."""

    def __init__(self, share: float) -> None:
        self._share, self._next_look, self._left = share, 0.0, 0

    def make(self) -> None:
        """Call before compiling. Programs that are dropped compile again when they are needed."""
        if time.monotonic() < self._next_look:
            return
        with contextlib.suppress(OSError):  # Other systems have no such files and no such limit.
            limit = int(Path("/proc/sys/vm/max_map_count").read_text())
            # Maps that the last clearing left are not JAX's to free, and are no reason for another.
            if _maps() > self._left + self._share * (limit - self._left):
                jax.clear_caches()
                gc.collect()
                self._left = _maps()
        self._next_look = time.monotonic() + _SECONDS_BETWEEN_LOOKS


ROOM = Room(share=0.7)
