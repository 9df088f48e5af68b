"""Building a system: defaults, and errors that name the field."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jssm
from tests.oracle import FIELDS
from tests.systems import random_system

SSM, Y = random_system(0, varying=False)
REQUIRED = {"design": [[1, 0]], "obs_cov": [[1]], "transition": np.eye(2), "state_cov": np.eye(2)}
traced_filter = jax.jit(jssm.filter, static_argnames="method")

INVALID = [(name, np.full_like(getattr(SSM, name), np.nan)) for name in FIELDS] + [
    ("design", np.full((2, 3), np.inf)),
    ("obs_cov", np.diag([1.0, -1e-30])),
    ("obs_cov", np.array([[4.0, 1.0], [0.0, 4.0]])),
    ("state_cov", np.array([[1e-20, 1.1], [1.1, 1e20]])),
    ("initial_cov", np.array([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]])),
    ("cross_cov", np.full((2, 2), 10.0)),
]


def test_the_whole_state_is_diffuse_unless_a_start_is_given():
    assert_array_equal(jssm.StateSpace(**REQUIRED).diffuse, np.eye(2))
    assert jssm.StateSpace(**REQUIRED, initial_cov=np.eye(2)).diffuse.shape == (2, 0)
    assert not jssm.StateSpace(**REQUIRED, diffuse=[[1], [0]]).initial_cov.any()


def test_a_system_is_immutable_and_copies_its_input():
    T = np.eye(2)
    ssm = jssm.StateSpace(**REQUIRED | {"transition": T})
    T[0, 0] = 5
    assert ssm.transition[0, 0] == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        ssm.transition = T
    with pytest.raises(ValueError, match="read-only"):
        ssm.transition[0, 0] = 5


@pytest.mark.parametrize("name", FIELDS)
def test_a_wrong_shape_names_the_field(name):
    value = getattr(SSM, name)
    for wrong in (value[0], value[None, None], np.concatenate([value, value])):
        with pytest.raises(ValueError, match=name):
            SSM.replace(**{name: wrong})


def test_fields_that_vary_must_agree_on_the_number_of_steps():
    with pytest.raises(ValueError, match=r"obs_intercept.*design.*time steps"):
        SSM.replace(design=np.ones((8, 2, 3)), obs_intercept=np.ones((7, 2)))


def test_fewer_disturbances_than_states_need_a_selection():
    with pytest.raises(ValueError, match=r"selection of shape \(2, 1\)"):
        jssm.StateSpace(**REQUIRED | {"state_cov": [[1]]})


@pytest.mark.parametrize("value", [[[1j]], [["1"]], [[1], [1, 2]]])
def test_what_is_not_an_array_of_real_numbers_names_the_field(value):
    with pytest.raises((TypeError, ValueError), match="obs_cov must"):
        jssm.StateSpace(**REQUIRED | {"obs_cov": value})


@pytest.mark.parametrize(("name", "value"), INVALID)
def test_an_invalid_value_names_the_field_or_is_flagged_under_tracing(name, value):
    with pytest.raises(ValueError, match=f"^{name} must"):
        SSM.replace(**{name: value})
    smuggled = jax.tree.map(lambda leaf: value if leaf is getattr(SSM, name) else leaf, SSM)
    result = traced_filter(smuggled, Y, method="exact")
    assert result.status == jssm.Status.INVALID_SYSTEM
    assert np.isnan(result.loglik) and np.isnan(result.filtered_mean).all()


def test_an_invalid_step_is_located():
    with pytest.raises(ValueError, match=r"obs_cov\[2\] = \[\[-1"):
        jssm.StateSpace(**REQUIRED | {"obs_cov": [[[1]], [[1]], [[-1]]]})


def test_a_loud_state_does_not_hide_a_negative_initial_variance():
    with pytest.raises(ValueError, match="initial_cov"):
        jssm.StateSpace(
            design=[[1, 1]],
            obs_cov=[[1]],
            transition=np.eye(2),
            state_cov=np.eye(2),
            initial_cov=np.diag([1e12, -1e-6]),
        )
