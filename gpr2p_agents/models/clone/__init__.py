"""Plans in a private copy of the user's env, or refuses and says why."""

from gpr2p_agents.models.clone.errors import CloneError, WrongObservationError
from gpr2p_agents.models.clone.model import CloneModel

__all__ = ["CloneError", "CloneModel", "WrongObservationError"]
