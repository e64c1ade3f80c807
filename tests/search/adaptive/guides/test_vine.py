import numpy as np
import torch
from gymnasium import spaces

from gpr2p_agents.search.adaptive.guides.vine import policy_gradient
from gpr2p_agents.search.layout import make_layout


def test_the_gradient_for_choices_is_torchs():
    """Of the squared misses of temperature × logits against advantages, centred in each state."""
    space, temperature = spaces.MultiDiscrete([3, 4], start=[-1, 2]), 0.3
    rng = np.random.default_rng(0)
    options = rng.integers(space.nvec, size=(5, 6, 2))
    outputs, advantages = rng.standard_normal((5, 16), np.float32), rng.normal(size=(5, 6))

    logits = torch.tensor(outputs, requires_grad=True)
    chosen = logits[torch.arange(5)[:, None, None], options + np.array([0, 3])].sum(dim=2)
    misses = torch.tensor(advantages) - temperature * chosen
    ((misses - misses.mean(dim=1, keepdim=True)).square().sum() / (2 * temperature)).backward()

    actions, box = (options + space.start).astype(float), np.ones((3, 2))
    ours = policy_gradient(make_layout(space), box, outputs, actions, advantages, temperature, 0.5)
    np.testing.assert_allclose(ours, logits.grad.numpy(), atol=1e-5)


def test_descent_moves_each_continuous_number_toward_the_better_actions():
    layout, box = make_layout(spaces.Box(-1, 1, (2,))), np.array([[0, 0], [1, 1], [0.3, 0.3]])
    actions = np.random.default_rng(0).normal(0, 0.3, (4, 200, 2))
    advantages = -np.square(actions - [0.5, -0.5]).sum(axis=2)
    outputs = np.zeros((4, 16), np.float32)
    errors = policy_gradient(layout, box, outputs, actions, advantages, 0.2, 0.5)
    assert (errors[:, 0] < 0).all() and (errors[:, 1] > 0).all() and not errors[:, 2:].any()


def test_where_all_actions_seem_equal_the_policy_is_drawn_to_them_even_from_a_bound():
    layout, box = make_layout(spaces.Box(-1, 1, (3,))), np.array([[0.0] * 3, [1] * 3, [0.3] * 3])
    outputs = np.zeros((1, 16), np.float32)
    outputs[0, :3] = -9.0, 0.0, 9.0
    errors = policy_gradient(layout, box, outputs, np.zeros((1, 8, 3)), np.zeros((1, 8)), 0.2, 0.5)
    assert errors[0, 0] < -1 and errors[0, 1] == 0 and errors[0, 2] > 1
