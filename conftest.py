"""Settings for the tests and for the examples in docstrings."""

import os

# The suite compiles thousands of small programs and runs each once, so compile them cheaply.
os.environ.setdefault(
    "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=0"
)

import jax
import numpy as np
import pytest

import jssm

jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True)
def _docstring_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jssm=jssm, np=np)


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Compiled programs hold memory maps, of which a process may have only so many."""
    yield
    jax.clear_caches()
