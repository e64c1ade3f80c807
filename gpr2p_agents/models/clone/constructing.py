"""Builds an env anew, for what cannot be copied from the real one."""

from typing import Any, NamedTuple

from gymnasium.utils import EzPickle

from gpr2p_agents.models.clone.errors import CloneError
from gpr2p_agents.models.clone.generators import GlobalGenerators


class Constructor(NamedTuple):
    cls: type
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    @classmethod
    def of(cls, env: Any) -> "Constructor":
        """From what `EzPickle` or `gym.make` recorded."""
        if isinstance(env, EzPickle) and "_ezpickle_args" in vars(env):
            args, kwargs = env._ezpickle_args, env._ezpickle_kwargs
        else:
            args, kwargs = (), env.spec.kwargs if env.spec else {}
        return cls(type(env), args, {k: v for k, v in kwargs.items() if k != "render_mode"})

    def build(self, reset: bool) -> Any:
        caller = GlobalGenerators()
        caller.borrow()  # A constructor or a reset may draw from them.
        try:
            env = self._call()
            vars(env)["render_mode"] = None
            if reset:  # which may be where it starts its simulator
                env.reset(seed=0)
            return env
        finally:
            caller.give_back()

    def _call(self) -> Any:
        try:
            return self.cls(*self.args, **self.kwargs)
        except TypeError as error:
            raise CloneError(
                f"{self.cls.__name__} holds something that cannot be copied, so each simulator "
                f"constructs its own, and that failed ({error}). Make the env with `gym.make`, or "
                "record its arguments with `gymnasium.utils.EzPickle`."
            ) from error
