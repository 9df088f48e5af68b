"""What the tests may expect of `jssm._xla`, which can be deleted and is off on a new jaxlib."""

import importlib
import importlib.util

import pytest

HAS_INTERNALS = importlib.util.find_spec("jssm._xla") is not None
needs_internals = pytest.mark.skipif(not HAS_INTERNALS, reason="jssm/_xla has been deleted.")


def has_kernels():
    return HAS_INTERNALS and importlib.import_module("jssm._xla.kernel").kernels_allowed()
