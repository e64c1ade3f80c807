"""Each root action, and then the guide's policy (Bertsekas, Tsitsiklis and Wu, 1997).

Unlike a fixed sequence, such a candidate reacts to what happens, and the best of them is on average
no worse than the policy.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from gymnasium import spaces

from gpr2p_agents.aggregators import GPR2PAuto, RootStatistics
from gpr2p_agents.search.adaptive.candidates import Candidate
from gpr2p_agents.search.adaptive.racing import Standings, compare_family
from gpr2p_agents.search.adaptive.simulation import CALL, Simulation
from gpr2p_agents.search.layout import CHOICE, HIGH, KIND, LOW, conform_rows, half_widths_of


@dataclass
class Rollout:
    name = "rollout"

    noisy_depth: int = 4
    """The steps before the guide's value counts. Each further one adds noise."""
    most_actions: int = 256
    """Up to so many discrete actions are all tried."""
    n_samples: int = 24
    """Otherwise so many are sampled, around the policy's."""
    smallest_spread: float = 0.01
    """Of those samples, in half widths of the action box."""
    confidence: float = 1.0
    """The standard errors by which an action must beat the policy's."""

    def propose(self, sim: Simulation) -> Iterator[Candidate]:
        if sim.guide is None and not sim.has_hooks:
            return
        policy = Candidate(sim.plan[:0])
        own = sim.play(policy, 1, sim.scenarios(1)).actions[0]
        depth = sim.horizon
        if sim.guide is not None:
            affordable = int(sim.budget.left / self.n_samples)
            depth = self.noisy_depth if sim.noisy else min(max(affordable, self.noisy_depth), depth)
        fitting = min(sim.budget.left / depth / (1 + 2 * sim.noisy), sim.budget.trials_left)
        actions = self._root_actions(sim, own, max(int(fitting), 3))
        steps = sim.budget.left
        if sim.noisy and sim.uses_gp and len(actions) > 4:
            steps /= 2
            actions = self._with_peak(sim, actions, self._compare(sim, actions, depth, steps))
        standings = self._compare(sim, actions, depth, steps)
        has_lead = sim.trusts_guide and not sim.lengths.are_short
        best = standings.winner(self.confidence * has_lead, sim.risk)
        yield Candidate(actions[best, None]) if best else policy

    def _compare(self, sim: Simulation, actions: np.ndarray, depth: int, steps: float) -> Standings:
        standings = compare_family(sim, Candidate(actions[:, None]), depth, steps)
        sim.risk = max(sim.risk, standings.risk)
        return standings

    def _root_actions(self, sim: Simulation, own: np.ndarray, most: int) -> np.ndarray:
        """(A, D) distinct ones that the mask allows, the policy's first."""
        layout, rng = sim.layout, sim.rng
        actions = sim.all_actions(min(self.most_actions, most))
        if actions is None:
            shape = min(self.n_samples, most), layout.shape[1]
            spreads = self.smallest_spread ** rng.random((shape[0], 1))
            actions = own + spreads * half_widths_of(layout, np.abs(own)) * rng.normal(size=shape)
            is_choice = layout[KIND] == CHOICE
            if is_choice.any():
                low, high = layout[[LOW, HIGH]][:, is_choice]
                options = rng.integers(low, high + 1, (shape[0], len(low)))
                changes = rng.random(options.shape) < 1.5 / len(low)
                actions[:, is_choice] = np.where(changes, options, own[:, is_choice])
        actions = conform_rows(layout, np.concatenate([own, actions]), sim.roots.masks[:1])
        return np.array(list({row.tobytes(): row for row in actions}.values()))

    def _with_peak(self, sim: Simulation, actions: np.ndarray, standings: Standings) -> np.ndarray:
        """The policy's action, the best ones, and the peak of a GP over them.

        The peak is played before it is trusted, so that the GP cannot smooth across a cliff.
        """
        sim.budget.charge(3 * CALL)
        gains, visits = standings.gains()[0], standings.visits
        ranked = np.lexsort((-gains, -visits))
        near = ranked[: 2 * len(ranked) // 3 + 1]  # the worst would set the GP's scale
        columns = actions[near], gains[near], visits[near], np.zeros(len(near), np.int64)
        tried = spaces.Box(actions[near].min(axis=0), actions[near].max(axis=0), dtype=np.float64)
        peak = GPR2PAuto()(RootStatistics._unchecked(*columns, exact=False), tried)
        return np.vstack([actions[0], actions[ranked[ranked > 0][:3]], peak])
