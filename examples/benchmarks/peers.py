"""pytorch-mppi and pytorch-icem on gpr2p's own simulators: pip install -e '.[benchmarks]'.

Both see actions scaled to [-1, 1], and a discrete one is moved to the nearest that is allowed. The
rollouts of an iteration meet the same noise, as gpr2p's do.
"""

import warnings
from typing import Any

import numpy as np
import torch
from pytorch_icem import iCEM
from pytorch_mppi import MPPI

from gpr2p_agents import Settings
from gpr2p_agents.actions import action_box, has_distances, to_action
from gpr2p_agents.models.resolve import resolve_model
from gpr2p_agents.proposers import Candidate, Simulation
from gpr2p_agents.search.adaptive.budget import STEP_BUDGET, Budget
from gpr2p_agents.search.adaptive.rollouts.worker import Job, Worker
from gpr2p_agents.search.layout import conform
from gpr2p_agents.search.messages import Recipe

torch.set_num_threads(1)
warnings.filterwarnings("ignore", "To copy construct from a tensor")


class Peer:
    """Has SB3's `predict`. A subclass makes the optimiser, which asks `costs` of its sequences."""

    def __init__(self, env: Any, model: str, steps: int = STEP_BUDGET, **options: Any) -> None:
        """A decision simulates `steps` steps, unless episodes end first."""
        self.steps, self.options, self._space = steps, options, env.action_space
        self._model = resolve_model(env, model)
        low, high = action_box(self._space)
        margin = 0.0 if has_distances(self._space) else 0.499  # so that all options are as likely
        self._centre, self._half = (low + high) / 2, (high - low) / 2 + margin
        self.size, self._factory = len(low), None

    def optimiser(self) -> Any:
        raise NotImplementedError

    def predict(self, observation: Any, episode_start: Any, **_: Any) -> tuple[Any, None]:
        if episode_start[0]:
            torch.manual_seed(0)
            self._rng, self._optimiser = np.random.default_rng(0), self.optimiser()
        self._sim = sim = self._simulation(observation)
        scaled = self._optimiser.command(torch.zeros(1)).numpy().ravel().clip(-1, 1)
        action = conform(sim.layout, self._centre + self._half * scaled, sim.roots.masks[0])
        return to_action(action, self._space), None

    def costs(self, _: Any, sequences: torch.Tensor) -> torch.Tensor:
        scaled = sequences.reshape(-1, *sequences.shape[-2:]).numpy().clip(-1, 1)
        family = Candidate(self._centre + self._half * scaled)
        return torch.tensor(-self._sim.returns(family, family.length)[0], dtype=torch.float32)

    def _simulation(self, observation: Any) -> Simulation:
        state = self._model.root(observation)
        if self._factory is not self._model.factory:
            self._factory, self._recipe = self._model.factory, self._new_recipe()
            self._worker, self._simulator = Worker(self._recipe, Job(None, state)), self._factory()
        return Simulation(
            recipe=self._recipe,
            run=lambda _, job: [self._worker.run(job)],
            worker=self._worker,
            starts=[(state, observation, self._mask(state))],
            budget=Budget(self._recipe.settings, None),
            seed=int(self._rng.integers(2**62)),
        )

    def _mask(self, state: Any) -> np.ndarray | None:
        if has_distances(self._space) or not hasattr(self._simulator, "action_mask"):
            return None
        self._simulator.restore(state, 0)
        mask = self._simulator.action_mask()
        getattr(self._simulator, "release", lambda: None)()
        return np.array(mask, bool) if np.any(mask) else None

    def _new_recipe(self) -> Recipe:
        return Recipe(
            build_engine=Worker,
            settings=Settings(search="adaptive", n_trials=None, gamma=0.99),
            random=self._model.stochastic,
            action_space=self._space,
            factory=self._model.factory,
            policy=None,
            value=None,
            thread_safe=False,
            mutable=False,
        )


class MPPIPeer(Peer):
    """Its costs are standardised, since no one temperature suits all rewards' scales."""

    def optimiser(self) -> MPPI:
        horizon, bound = self.options["horizon"], torch.ones(self.size)
        return MPPI(
            dynamics=lambda state, _: state,
            running_cost=lambda state, _: state[:, 0],
            terminal_state_cost=self._standardised_costs,
            nx=1,
            noise_sigma=self.options["sigma"] ** 2 * torch.eye(self.size),
            num_samples=max(self.steps // horizon, 4),
            horizon=horizon,
            lambda_=self.options["temperature"],
            u_min=-bound,
            u_max=bound,
            U_init=torch.zeros(horizon, self.size),
        )

    def _standardised_costs(self, states: Any, sequences: torch.Tensor) -> torch.Tensor:
        costs = self.costs(states, sequences)
        return (costs - costs.min()) / (costs.median() - costs.min() + 1e-6 * costs.std() + 1e-20)


class ICEMPeer(Peer):
    def optimiser(self) -> iCEM:
        horizon, iterations = self.options["horizon"], self.options["iterations"]
        n_samples = max(self.steps // (horizon * iterations), 8)
        optimiser = iCEM(
            dynamics=lambda state, _: state,
            trajectory_cost=self.costs,
            nx=1,
            nu=self.size,
            sigma=torch.ones((1,) * self.size),  # it checks the number of axes, not the length
            num_samples=n_samples,
            num_elites=max(n_samples // 8, 4),
            horizon=horizon,
            noise_beta=2,
            warmup_iters=3 * iterations,
            online_iters=iterations,
        )
        optimiser.sigma = optimiser.std = self.options["sigma"] * torch.ones(self.size)
        return optimiser
