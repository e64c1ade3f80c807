"""Three stochastic navigation tasks. Importing this package registers them with Gymnasium."""

import gymnasium as gym

from gpr2p_envs.navigation import NavigationEnv

__all__ = ["NavigationEnv"]

for _name, _keywords in {
    "RandomTeleporter": {"force": 0.0},
    "WideCorridor": {"width": 1.0},
    "NarrowCorridor": {"width": 0.3},
}.items():
    gym.register(
        f"GPR2P/{_name}-v0",
        entry_point="gpr2p_envs:NavigationEnv",
        max_episode_steps=100,
        kwargs=_keywords,
    )
