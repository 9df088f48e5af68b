"""Counting the process's memory maps.

On Linux a compiled filter holds some hundreds of maps, and a process may have about 65,000. Running
out of them is a crash inside the compiler.
"""

from pathlib import Path


def share_of_maps_in_use() -> float:
    """The maps in use as a share of the limit. Zero on systems that have no such limit."""
    maps, limit = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
    if not (maps.exists() and limit.exists()):
        return 0.0
    return maps.read_bytes().count(b"\n") / int(limit.read_text())
