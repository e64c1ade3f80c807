"""Plans in a private copy of the user's env, or refuses and says why.

At each decision `capture` reads the env into a *blueprint*, which no step changes, and a *state*. A
`simulator` is built once from the blueprint's *parts* (the wrappers, spaces and physics engines),
and then restores states. `model` runs the checks: `rehearsal`, `fidelity` and `forecasts`. A
*layer* is the env or one of its wrappers. A *handle* is an attribute that cannot be copied, such as
a connection, so that each clone makes its own.
"""

from gpr2p_agents.models.clone.errors import CloneError, WrongObservationError
from gpr2p_agents.models.clone.model import CloneModel

__all__ = ["CloneError", "CloneModel", "WrongObservationError"]
