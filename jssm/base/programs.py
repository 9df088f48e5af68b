"""The one place that compiles, and the one cache of programs.

`jax.jit` keeps every program of a function for as long as the function lives. Here each set of
shapes gets a `jit` of its own, so jssm can drop its oldest programs and leave the user's alone.
"""

import collections
import functools
import gc
import hashlib
import re
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax

from jssm.base import backend
from jssm.base.memory_maps import share_of_maps_in_use
from jssm.base.runtime import check_not_forked, full_precision, is_traced

MOST_PROGRAMS = 128
MOST_MAPS = 0.5  # as a share of the limit, which leaves the rest to the user's programs


class _Program:
    """A function with its static arguments, jitted for one set of shapes."""

    def __init__(self, function: Callable[..., Any], static: dict[str, Any]) -> None:
        def traced(*args: Any) -> Any:
            with full_precision():
                return function(*args, **static)

        traced.__name__ = traced.__qualname__ = function.__name__
        self.jitted: Any = jax.jit(traced)
        self.has_run, self._compiling = False, threading.Lock()

    def run(self, *args: Any) -> Any:
        """Run on concrete arguments. Other threads wait while the first one compiles."""
        if self.has_run:
            return self.jitted(*args)
        with self._compiling:
            if not self.has_run:
                _free_memory_maps(keep=self)
            out, self.has_run = self.jitted(*args), True
        return out


_programs: collections.OrderedDict[Hashable, _Program] = collections.OrderedDict()  # oldest first
_changing = threading.RLock()


def _drop(keys: list[Hashable]) -> None:
    for key in keys:
        _programs.pop(key).jitted.clear_cache()


def _free_memory_maps(keep: _Program) -> None:
    """Drop the older half of the compiled programs until enough maps are free, or none is left."""
    with _changing:
        while share_of_maps_in_use() > MOST_MAPS:
            keys = [key for key, one in _programs.items() if one.has_run and one is not keep]
            if not keys:
                return
            _drop(keys[: (len(keys) + 1) // 2])
            gc.collect()


def _find(function: Callable[..., Any], args: tuple[Any, ...], static: dict[str, Any]) -> _Program:
    leaves, tree = jax.tree.flatten(args)
    types = tuple((getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves)
    key: Any = function, tuple(static.items()), tree, types
    with _changing:
        if (found := _programs.get(key)) is not None:
            _programs.move_to_end(key)
            return found
        found = _programs[key] = _Program(function, static)
        if len(_programs) > MOST_PROGRAMS:
            _drop([next(iter(_programs))])
        return found


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit`, with positional arguments as data and keyword arguments static.

    Matrix products have full precision. Concrete arguments give concrete results, even inside a
    user's `jit`.
    """

    @functools.wraps(function)
    def call(*args: Any, **static: Any) -> Any:
        check_not_forked()
        program = _find(function, args, static)
        if is_traced(args):
            return program.jitted(*args)
        with backend.eagerly():
            return program.run(*args)

    return call


def fingerprint(function: Callable[..., Any], *example: Any) -> str:
    """A digest of what a function computes, with the constants that it has captured."""
    # Unlike lowering, exporting keeps large constants in the text.
    module = jax.export.export(jax.jit(lambda *args: function(*args)))(*example).mlir_module()
    text = re.sub(r"^#loc.*\n|\s*loc\(.*?\)(?=[,)\s])", "", module, flags=re.MULTILINE)
    return hashlib.sha256(text.encode()).hexdigest()
