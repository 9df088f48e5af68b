"""The one door to the internals of JAX and XLA, with a plain form of everything behind it.

`jssm._xla` is loaded and checked on first use. If either fails, the plain forms serve: they use
JAX's public interface alone, give the same numbers and are slower.
"""

import contextlib
import functools
import importlib
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from types import ModuleType
from typing import Any, TypeVar

import jax
from jax import lax

from jssm.base.runtime import is_traced, library_settings

Tree = TypeVar("Tree")
Function = TypeVar("Function", bound=Callable[..., Any])

_loading = threading.Lock()
_loaded: list[ModuleType | None] = []


def _load_and_check() -> ModuleType:
    module = importlib.import_module("jssm._xla")
    with library_settings():
        module.self_check()
    return module


def _internals() -> ModuleType | None:
    """`jssm._xla`, or None after one warning if it does not work with this JAX."""
    with _loading:
        if not _loaded:
            with ThreadPoolExecutor(1) as pool:  # A new thread is outside any trace or mesh.
                loading = pool.submit(_load_and_check)
            error = loading.exception()
            _loaded.append(None if error else loading.result())
            if error:
                warnings.warn(
                    f"jssm's optimisations do not work with jax {jax.__version__} ({error!r:.300})."
                    " Results are the same but slower, and jax.shard_map needs check_vma=False. "
                    "Upgrade jssm, or install an earlier jax.",
                    RuntimeWarning,
                    stacklevel=2,
                )
        return _loaded[0]


def _optimised(plain: Function) -> Function:
    """Call the function of the same name in `jssm._xla` where that works, and else `plain`."""

    @functools.wraps(plain)
    def call(*args: Any, **options: Any) -> Any:
        internals = _internals()
        return (getattr(internals, plain.__name__) if internals else plain)(*args, **options)

    return call  # type: ignore[return-value]


@_optimised
def scan(
    step: Callable[[Tree, Any], tuple[Tree, Any]], carry: Tree, rows: Any = None, **options: Any
) -> tuple[Tree, Any]:
    """`lax.scan`. Unlike `lax`'s own, the loops here pass the type check of `jax.shard_map`."""
    return lax.scan(step, carry, rows, **options)


@_optimised
def while_loop(test: Callable[[Tree], Any], step: Callable[[Tree], Tree], carry: Tree) -> Tree:
    """`lax.while_loop`."""
    return lax.while_loop(test, step, carry)


@_optimised
def fori_loop(start: Any, stop: Any, step: Callable[[Any, Tree], Tree], carry: Tree) -> Tree:
    """`lax.fori_loop`."""
    return lax.fori_loop(start, stop, step, carry)


@_optimised
def cond(flag: Any, if_true: Callable[[], Tree], if_false: Callable[[], Tree]) -> Tree:
    """`lax.cond`."""
    return lax.cond(flag, if_true, if_false)


@_optimised
def vary_alike(tree: Tree) -> Tree:
    """The same values. Inside `jax.shard_map`, `vjp` then sums no derivative over devices."""
    return tree


@_optimised
def eagerly() -> AbstractContextManager[Any]:
    """A context in which concrete input gives concrete results, even inside a user's `jit`."""
    inside_jit = is_traced(jax.device_put(0))
    return jax.ensure_compile_time_eval() if inside_jit else contextlib.nullcontext()


@_optimised
def with_fast_form(plain: Callable[..., Any], fast: Callable[..., Any]) -> Callable[..., Any]:
    """`plain`, whose values a CPU may take from `fast`. Neither may close over a traced value.

    Every derivative and every other platform use `plain`. Where `vmap` batches the first argument,
    `fast` takes the batch one member at a time.
    """
    return plain


@_optimised
def as_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, with a fast form that a CPU compiles as one kernel if its operations allow."""
    return function


@_optimised
def in_turn(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`function` of one array, which under `vmap` on a CPU takes the batch one member at a time.

    A batched LAPACK call blocks one of XLA's threads while it waits for the others, so as many such
    calls at once as there are cores never return.
    """
    looped = jax.custom_batching.custom_vmap(lambda x: function(x))

    @looped.def_vmap
    def batched(_size: int, _batched: Any, stack: Any) -> tuple[Any, Any]:
        in_a_loop = functools.partial(lax.map, looped)
        out = lax.platform_dependent(stack, cpu=in_a_loop, default=jax.vmap(function))
        return out, jax.tree.map(lambda _: True, out)

    return looped
