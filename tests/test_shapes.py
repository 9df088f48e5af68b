import jax.numpy as jnp
import numpy as np
import pytest

from jssm.base.linalg import clean_product, solve
from jssm.kalman.records import Conditioned
from tests.shapes import check


def test_a_call_that_breaks_its_annotation_fails():
    with pytest.raises(AssertionError, match=r"b of .*solve is float64\[3\]"):
        solve(np.eye(2), np.ones(3))
    with pytest.raises(AssertionError, match=r"B of .*clean_product is int"):
        clean_product(np.eye(2), np.eye(2, dtype=int))


def test_the_fields_of_a_record_must_agree():
    P, K, f = np.eye(3), np.ones((2, 1)), np.ones(1)
    with pytest.raises(AssertionError, match=r"Conditioned\.K"):
        check("out", Conditioned, Conditioned(P, K, np.eye(1), f, f))


def test_rank_promotion_is_forbidden():
    with pytest.raises(ValueError, match="rank_promotion"):
        jnp.eye(2) + jnp.ones(2)
