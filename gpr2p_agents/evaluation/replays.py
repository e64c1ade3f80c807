"""An evaluated episode again: one of its decisions, or all of it as a GIF."""

import hashlib
import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from PIL import Image

from gpr2p_agents.decision import Decision
from gpr2p_agents.errors import InputError
from gpr2p_agents.models.making import make_env
from gpr2p_agents.spaces import numbers_in

MAX_FRAMES = 2000
_SHORTEST_FRAME = 0.02  # seconds; viewers ignore less, so a faster env has frames left out


class FirstEpisode:
    """A policy that remembers its agent's first episode, so that pictures need not plan it."""

    def __init__(self, agent: Any, seed: int) -> None:
        self._agent, self._seed = agent, seed
        self._known: list[tuple[bytes, Decision]] = []  # with a digest of each observation
        self._episodes = 0

    @property
    def hidden(self) -> tuple[str, ...]:
        return self._agent.hidden

    def plan(self, observation: Any, step: int, action_masks: Any = None, **options: Any) -> Any:
        decision = self._agent.plan(observation, step=step, action_masks=action_masks, **options)
        self._episodes += step == 0
        if self._episodes == 1 and step < MAX_FRAMES:
            self._known.append((_digest(observation), decision))
        return decision

    def decision_at(self, step: int) -> Decision:
        """Or the episode's last."""
        *_, decision = itertools.islice(self._decisions(), step + 1)
        return decision

    def save_gif(self, env_id: str, env_kwargs: dict[str, Any], path: Path) -> None:
        """Play it in an env that renders, up to `MAX_FRAMES` frames."""
        bound = self._agent.env
        with make_env(env_id, **env_kwargs | {"render_mode": "rgb_array"}) as env:
            self._agent.set_env(env)
            try:
                moments = itertools.chain(self._decisions(), [None])  # and the final state
                frames = [_frame(env) for _ in itertools.islice(moments, MAX_FRAMES)]
            finally:
                self._agent.set_env(bound)
            seconds = 1 / env.metadata.get("render_fps", 30)
        stride = math.ceil(_SHORTEST_FRAME / seconds - 1e-9)
        first, *rest = [*frames[:-1:stride], frames[-1]]
        duration = 1000 * stride * seconds
        first.save(path, "GIF", save_all=True, append_images=rest, duration=duration, loop=0)

    def _decisions(self) -> Iterator[Decision]:
        """Each before the env takes its step. Where the env does not repeat itself, plan anew."""
        agent, known = self._agent, self._known
        observation, info = agent.env.reset(seed=self._seed)
        for step in itertools.count():
            if step < len(known) and known[step][0] == _digest(observation):
                decision = known[step][1]
            else:
                extras, known = {"step": step, "action_masks": info.get("action_mask")}, []
                decision = agent.plan(observation, deterministic=True, **extras)
            yield decision
            observation, _, terminated, truncated, info = agent.env.step(decision.action)
            if terminated or truncated:
                return


def check_renders(env_id: str, env_kwargs: dict[str, Any]) -> None:
    with make_env(env_id, **env_kwargs) as env:
        if "rgb_array" not in env.metadata.get("render_modes", ()):
            raise InputError(f"{env_id} has no render mode 'rgb_array'; leave --gif out.")


def _frame(env: Any) -> Image.Image:
    return Image.fromarray(env.render()).quantize()


def _digest(observation: Any) -> bytes:
    return hashlib.blake2b(numbers_in(observation).tobytes(), digest_size=16).digest()
