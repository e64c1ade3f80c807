"""`gpr2p check`."""

from dataclasses import dataclass

from tyro.conf import Positional

from gpr2p_agents.cli.options import json_object
from gpr2p_agents.models.making import make_env


@dataclass(frozen=True)
class Check:
    """Test whether an env can be cloned and traced, and report its costs and hidden state."""

    env_id: Positional[str]
    """A Gymnasium id, or module:id for an env that a module registers."""
    env_kwargs: str = "{}"
    """Arguments of the env, as a JSON object."""
    steps: int = 200
    """Random actions to replay."""
    seed: int = 0
    """Resets the env."""
    known: tuple[str, ...] = ()
    """Attributes that the agent may know, though no observation shows them."""

    def run(self) -> int:
        from gpr2p_agents.models.report import check_model

        with make_env(self.env_id, **json_object(self.env_kwargs)) as env:
            report = check_model(env, n_steps=self.steps, seed=self.seed, known=self.known)
        print(report)
        return 0 if report.faithful else 1
