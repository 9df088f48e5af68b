"""Settings for the tests and for the examples in docstrings."""

import gc
import os

# The suite compiles thousands of small programs and runs each once, so compile them cheaply.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=0 "
    "--xla_cpu_parallel_codegen_split_count=1 --xla_llvm_disable_expensive_passes=true",
)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its idle threads spin on the other core.

import jax
import numpy as np
import pytest

import jssm
from jssm.kalman.room import Room

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_traceback_in_locations_limit", 0)

_ROOM = Room(share=0.3)


def pytest_collection_finish():
    """Tracing makes many objects that live on, and collections would visit them again and again."""
    gc.freeze()
    gc.set_threshold(100_000, 50, 100)


@pytest.fixture(autouse=True)
def _docstring_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jssm=jssm, np=np)


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Compiled programs hold memory maps, of which a process may have only so many."""
    yield
    _ROOM.make()
