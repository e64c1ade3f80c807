"""The two ways in which cloning is refused."""

from gpr2p_agents.errors import InputError

USE_HOOKS = "give the env `get_state()` and `set_state(state)` methods, or pass your own `model=`"


class CloneError(InputError):
    """The env cannot be copied faithfully."""


class WrongObservationError(InputError):
    """The observation is not the one that the bound env last gave. Takes the reason."""

    def __str__(self) -> str:
        return (
            f"The observation does not belong to the agent's env: {self.args[0]}. A plan starts "
            "from that env's own state, so reset and step the very env that the agent was given, "
            "wrappers included, or bind the one you are stepping with `agent.set_env(env)`."
        )
