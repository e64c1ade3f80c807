"""Planning in a simulator, and acting on a plant that differs from it."""

import warnings

import pytest
from wrong_simulator import room, run


def settled_level(leak, seed, noise=0.0):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        levels = run(room(0.05, noise), room(leak, noise), seed, horizon=10, step_budget=3000)
    return levels[-30:].mean(), sum("keep missing" in str(x.message) for x in caught)


def test_a_room_that_leaks_more_than_its_simulator_settles_on_its_set_point(any_seed):
    level, n_warnings = settled_level(0.08, any_seed)
    assert level == pytest.approx(21, abs=0.05)  # Trusting the simulator leaves it 0.47 below.
    assert n_warnings == 1


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_an_exact_simulator_raises_no_alarm(noise, any_seed):
    assert settled_level(0.05, any_seed, noise)[1] == 0
