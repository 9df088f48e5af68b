"""The devices of a mesh, and the exchange of values between the processes that own them."""

import pickle
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Shaped

Value = TypeVar("Value")


def devices_of(mesh: Any) -> list[Any]:
    """The devices of a user's mesh, checked. Its axes do not matter."""
    if not isinstance(mesh, Mesh) or mesh.empty:
        raise TypeError(
            "mesh must be a jax.sharding.Mesh of devices, such as "
            f'jax.make_mesh((jax.device_count(),), ("series",)); found {mesh!r}.'
        )
    if not mesh.local_devices:
        raise ValueError(
            "mesh has no device of this process. Call fit_many only on processes that own one."
        )
    return list(mesh.devices.flat)


def _unchanged(array: Any) -> Any:
    return array


def _all_gather(
    mesh: Mesh, own: Shaped[np.ndarray, " size"]
) -> Shaped[np.ndarray, "processes size"]:
    split, whole = (NamedSharding(mesh, PartitionSpec(*axes)) for axes in (mesh.axis_names, ()))
    rows = jax.make_array_from_callback((mesh.size, len(own)), split, lambda _: own[None])
    with jax.set_mesh(mesh):
        return np.asarray(jax.jit(_unchanged, out_shardings=whole)(rows).addressable_data(0))


def from_every_process(mesh: Mesh | None, work: Callable[[], Value]) -> list[Value]:
    """What `work` returns on each process of a mesh, in their order. All must call this together.

    If it fails on one it raises on all, so that none is left waiting.
    """
    if mesh is None or not mesh.is_multi_process:
        return [work()]
    one_each = dict(sorted({d.process_index: d for d in mesh.devices.flat}.items()))
    processes, failure = Mesh(np.array(list(one_each.values())), ("processes",)), None
    try:
        message = pickle.dumps((work(), None))
    except Exception as error:
        message, failure = pickle.dumps((None, repr(error))), error
    sizes = _all_gather(processes, np.array([len(message)], np.uint32))[:, 0]
    width = 1 << int(sizes.max()).bit_length()  # so that similar sizes share a program
    rows = _all_gather(processes, np.frombuffer(message.ljust(width), np.uint8))
    if failure is not None:
        raise failure
    replies = [pickle.loads(row[:size].tobytes()) for row, size in zip(rows, sizes, strict=True)]
    for process, (_, problem) in zip(one_each, replies, strict=True):
        if problem is not None:
            raise RuntimeError(f"Process {process} of the mesh failed with {problem}")
    return [value for value, _ in replies]
