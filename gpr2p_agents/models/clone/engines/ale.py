"""The Arcade Learning Environment.

With sticky actions the emulator repeats its last action by chance. Its state holds the generator
that decides, which a plan must not see, and lacks that last action. So a copy's emulator is not
sticky, and repeats actions here, with a generator that each trial reseeds.
"""

from typing import Any

import ale_py
import numpy as np

from gpr2p_agents.models.clone.engines.base import Engine, Recipe
from gpr2p_agents.models.clone.errors import CloneError
from gpr2p_agents.models.clone.generators import UNSEEDED

_STICKINESS = "repeat_action_probability"
_SETTINGS = {
    "Int": ("max_num_frames_per_episode", "frame_skip", "system_random_seed"),
    "Bool": ("color_averaging", "sound_obs", "truncate_on_loss_of_life", "restricted_action_set"),
    "Float": (_STICKINESS,),
}
_NO_ACTION = (ale_py.Action.NOOP.value, 1.0)


class _Emulator(ale_py.ALEInterface):
    stickiness: float
    frames: int  # for each action
    generator: np.random.Generator
    held: tuple[int, float] = _NO_ACTION

    def act(self, action: Any, paddle_strength: float = 1.0) -> int:
        reward, wanted = 0, (getattr(action, "value", action), paddle_strength)
        for _ in range(self.frames):
            if not self.stickiness or self.generator.random() >= self.stickiness:
                self.held = wanted
            reward += super().act(*self.held)
        return reward


class AleEngine(Engine):
    name = "ALE"

    def __init__(self, ale: Any, env: Any = None) -> None:
        self.ale = ale
        self.hides_noise = ale.getFloat(_STICKINESS) > 0

    def __reduce__(self) -> Recipe:
        ale = self.ale
        if not ale.getString("rom_file"):
            raise CloneError("The env's ALE has no game. Load one, or reset the env.")
        settings = [
            (kind, name, getattr(ale, f"get{kind}")(name))
            for kind, names in _SETTINGS.items()
            for name in names
        ]
        return _build_copy, (ale.getString("rom_file"), ale.cloneState().getCurrentMode(), settings)

    def reduce(self, obj: Any) -> Recipe | None:
        return (getattr, (self, "ale")) if obj is self.ale else None

    def get(self) -> tuple[bytes, tuple[int, float], Any]:
        held = getattr(self.ale, "held", _NO_ACTION) if self.hides_noise else _NO_ACTION
        return self.ale.cloneState().serialize(), held, getattr(self.ale, "generator", UNSEEDED)

    def set(self, state: tuple[bytes, tuple[int, float], Any]) -> None:
        console, self.ale.held, self.ale.generator = state
        self.ale.restoreState(ale_py.ALEState(console))

    def readings(self) -> dict[str, Any]:
        return {"the console's RAM": self.ale.getRAM()}

    def unreadable(self) -> tuple[int, tuple[int, float]]:
        return self.ale.getEpisodeFrameNumber(), self.ale.held

    def set_unreadable(self, unreadable: tuple[int, tuple[int, float]]) -> None:
        frame, held = unreadable
        if frame == self.ale.getEpisodeFrameNumber():  # and not after a reset
            self.ale.held = held


def _build_copy(rom: str, mode: int, settings: list[tuple[str, str, Any]]) -> AleEngine:
    ale = _Emulator()
    for kind, name, value in settings:
        getattr(ale, f"set{kind}")(name, value)
    ale.stickiness, ale.frames = ale.getFloat(_STICKINESS), max(ale.getInt("frame_skip"), 1)
    ale.setFloat(_STICKINESS, 0.0)
    ale.setInt("frame_skip", 1)
    ale.loadROM(rom)
    if mode != ale.cloneState().getCurrentMode():
        ale.setMode(mode)
    ale.setFloat(_STICKINESS, ale.stickiness)  # The emulator reads it only when it loads a game.
    return AleEngine(ale)
