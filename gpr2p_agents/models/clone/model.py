"""The model that plans in clones of the env that it is bound to."""

import copy
import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gymnasium as gym

from gpr2p_agents.errors import RunError
from gpr2p_agents.models.clone import fidelity, layers, observers, vec_envs
from gpr2p_agents.models.clone.capture import Capture
from gpr2p_agents.models.clone.errors import CloneError, WrongObservationError
from gpr2p_agents.models.clone.generators import GlobalGenerators, position
from gpr2p_agents.models.clone.simulator import Blueprint, CloneSimulator, State
from gpr2p_agents.search.protocols import Simulator

# Steps replayed before the first decision, and before each later one.
_FIRST_CHECK, _LATER_CHECK = 16, 3


@dataclass
class _Row:
    """What is remembered of one env between decisions."""

    fingerprint: bytes = b""
    simulator: CloneSimulator | None = None
    classes: tuple[type, ...] = ()
    reader: observers.Reader | None = None
    last: tuple[Any, Any] | None = None  # the env's contents and observation at the last decision


class CloneModel:
    """Simulates a `gymnasium.Env` with its wrappers, or the envs of an SB3 `DummyVecEnv`."""

    def __init__(self, env: Any) -> None:
        self._batched = vec_envs.is_vec_env(env)
        if not self._batched and not isinstance(env, gym.Env):
            raise CloneError(
                f"A {type(env).__name__} cannot be cloned. Pass one `gymnasium.Env`, or several in "
                "a Stable-Baselines3 DummyVecEnv; Gymnasium's vector envs are not supported."
            )
        self.env = env
        self._rows = [_Row() for _ in (vec_envs.unwrap(env)[0].envs if self._batched else [env])]
        self._blueprint: Blueprint | None = None
        self._global_random = False
        self._actions: list[Any] = []
        self._space: Any = None
        self.name = "clone"
        self.stochastic = False

    @property
    def thread_safe(self) -> bool:
        """False if the env draws from `np.random` or `random`, of which a process has one."""
        return not self._global_random

    @property
    def factory(self) -> Callable[[], Simulator]:
        if self._blueprint is None:
            raise RunError("The simulators are known only after a call of `root`.")
        return self._blueprint

    def root(self, observation: Any, index: int = 0) -> State:
        env, expected = self.row(index)
        if not layers.was_reset(env):
            raise WrongObservationError("that env has never been reset")
        capture = Capture(env)
        row = self._rows[index]
        classes = tuple(map(type, capture.layers))
        first = classes != row.classes
        simulator, replay = self.replay(capture, index, _FIRST_CHECK if first else _LATER_CHECK)
        if replay.error > 0:
            raise fidelity.unfaithful(replay.error)
        if self._batched:
            if not observers.matches(observation, expected):
                raise WrongObservationError(f"row {index} of that VecEnv last gave another")
        else:
            if first:
                row.reader, row.last = observers.find_reader(simulator, replay), None
            self._check_observation(observation, row, capture, simulator)
        row.classes = classes
        self._blueprint = simulator.blueprint
        return capture.state

    def row(self, index: int) -> tuple[gym.Env, Any]:
        """One env and, if it is a row of a VecEnv, its last observation."""
        if not 0 <= index < len(self._rows):
            raise WrongObservationError(
                f"it is row {index} of a batch, and the agent has {len(self._rows)} env(s)"
            )
        return vec_envs.row(self.env, index) if self._batched else (self.env, None)

    def replay(
        self, capture: Capture, index: int, n: int
    ) -> tuple[CloneSimulator, fidelity.Replay]:
        """Replay `n` steps in a clone, and learn from them which random numbers the env uses."""
        space = capture.layers[0].action_space
        if space is not self._space or n > len(self._actions):
            self._space, self._actions = space, fidelity.sample_actions(space, max(n, _FIRST_CHECK))
        self._global_random |= capture.blueprint.global_random
        outside = {name: position(x) for name, x in capture.outside_generators.items()}

        def attempt() -> tuple[CloneSimulator, fidelity.Replay, bool]:
            watch = GlobalGenerators()
            watch.borrow()
            before = watch.position()
            try:
                simulator = self._simulator(capture, self._rows[index])
                replay = fidelity.replay(simulator, capture.state, self._actions[:n])
            finally:
                drew = watch.position() != before
                watch.give_back(changed=drew)
            return simulator, replay, drew

        simulator, replay, drew = attempt()
        # Once could be a constructor, or another thread.
        if drew and not self._global_random and attempt()[2] and attempt()[2]:
            self._global_random = True
            simulator, replay, _ = attempt()
        for name, generator in capture.outside_generators.items():
            if position(generator) != outside[name]:
                raise CloneError(
                    f"The env's step draws from `{name}`, a generator that its clones would share "
                    "with it. Draw from `self.np_random`, or keep the generator in an attribute."
                )
        self.stochastic |= replay.stochastic
        self.name = f"clone ({capture.method})"
        return simulator, replay

    def _simulator(self, capture: Capture, row: _Row) -> CloneSimulator:
        """A simulator for the checks. While the blueprint is equal, it stays the same object."""
        for known in (row, *self._rows):
            simulator = known.simulator
            if (
                simulator is not None
                and known.fingerprint == capture.fingerprint
                and simulator.blueprint.global_random == self._global_random
            ):
                break
        else:
            simulator = dataclasses.replace(capture.blueprint, global_random=self._global_random)()
        row.fingerprint, row.simulator = capture.fingerprint, simulator
        return simulator

    def _check_observation(
        self, observation: Any, row: _Row, capture: Capture, simulator: CloneSimulator
    ) -> None:
        contents = capture.contents()
        if self._global_random:
            contents.append(GlobalGenerators.position())
        stock = observers.is_stock(simulator)
        # The user's own code may alter observations in states that no replay has met. So there a
        # guess is heeded at the first decision only, and the test below takes over.
        if row.reader and (stock or row.last is None):
            expected = observers.observe(simulator, capture.state, row.reader)
            if (
                expected is not None
                and not observers.matches(observation, expected)
                and (stock or observers.holds_at_reset(simulator, capture.state, row.reader))
            ):
                raise WrongObservationError("that env is in a state that gives another observation")
        if (
            row.last
            and row.last[0] == contents
            and not observers.matches(observation, row.last[1])
            and not observers.varies_in_place(simulator, capture.state, self._actions, row.last[1])
        ):
            raise WrongObservationError("that env has not moved since the last, different one")
        row.last = contents, copy.deepcopy(observation)
