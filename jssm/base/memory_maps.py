"""Counting the process's memory maps.

On Linux a compiled filter holds some hundreds of maps, and a process may have about 65,000. Running
out of them is a crash inside the compiler.
"""

from pathlib import Path


def share_of_maps_in_use() -> float:
    """The maps in use as a share of the limit. Zero where there is none, or it is hidden."""
    maps, limit = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
    try:
        return maps.read_bytes().count(b"\n") / int(limit.read_text())
    except OSError:
        return 0.0
