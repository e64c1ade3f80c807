"""Decides by a table of the env's transitions, which it samples anew at each decision.

Under noise a sequence of discrete actions soon fits no longer, and linear feedback means
nothing. A table has an answer for every state, and nothing in it outlives a change of the env.
"""

import numpy as np

from gpr2p_agents.aggregators import RootStatistics
from gpr2p_agents.search.adaptive.bench import Bench
from gpr2p_agents.search.adaptive.roots import root_statistics
from gpr2p_agents.search.adaptive.routes import Route
from gpr2p_agents.search.adaptive.tabulating.survey import Survey, one_step
from gpr2p_agents.search.adaptive.tabulating.table import ENDED
from gpr2p_agents.search.protocols import RUNNING

_LONGEST = 200  # steps that it looks ahead
_EPISODES = 24  # simulated, to judge the table
_ERRORS = 2.0  # standard errors that a shortfall may have
_SLOWER = 8  # a single step with its bookkeeping, than a step within a long trial


class Tabulator:
    def __init__(self, options: np.ndarray) -> None:
        self._options = options
        self.route = Route.empty(options.shape[1])  # stays empty if there are too many states

    def move_on(self, bench: Bench, steps: int) -> None:
        self._solve(bench, Survey(bench, self._options))

    def statistics(self, bench: Bench) -> RootStatistics:
        allowed = np.flatnonzero(self._values[0] > -np.inf)
        bench.trials += len(allowed)
        return root_statistics(
            actions=self._options[allowed],
            values=self._values[0, allowed],
            trees=np.zeros(len(allowed), np.int64),
            confirmed=np.ones(len(allowed), np.bool_),
            trials=np.array([bench.trials]),
            exact=False,
        )

    def beats(self, bench: Bench, rival: np.ndarray) -> bool:
        """Whether it gains over the actions `rival` (H, D) at least half of what it promises.

        It need not where the observation hides a part of the state.
        """
        survey = Survey(bench, self._options)
        self._solve(bench, survey)
        if not self.route.length or not np.ptp(self._values[self._values > -np.inf]):
            return False
        returns, length = self._rehearse(bench, survey), self.route.length
        played, _ = bench.play(rival, seeds=bench.scenarios(_EPISODES))
        rivals = np.array(
            [Route.of(played, b).value(bench.gamma, length) for b in range(_EPISODES)]
        )
        promise = max(self.route.value(bench.gamma) - rivals.mean(), 0.0)
        error = np.sqrt((returns.var() + rivals.var()) / _EPISODES)
        return bool(returns.mean() - rivals.mean() + _ERRORS * error >= promise / 2)

    def _solve(self, bench: Bench, survey: Survey) -> None:
        self.route, horizon = Route.empty(self._options.shape[1]), min(bench.steps_left, _LONGEST)
        table = survey.table(min(bench.purse.share, bench.stopwatch.steps_left() / _SLOWER))
        if table is not None:
            self._values = table.solve(bench.gamma, horizon)
            options, rewards = table.forecast(self._values.argmax(axis=1), horizon)
            self.route = Route(self._options[options], rewards, RUNNING)

    def _rehearse(self, bench: Bench, survey: Survey) -> np.ndarray:
        """The returns of its policy in the simulator itself."""
        bench.require_time(_SLOWER * _EPISODES * self.route.length)
        policy, returns = self._values.argmax(axis=1), np.zeros(_EPISODES)
        spots, rows = bench.root.take(np.zeros(_EPISODES, int)), np.arange(_EPISODES)
        for t in range(self.route.length):
            states = survey.states_of(spots.features)
            actions = self._options[policy[np.where(states == ENDED, 0, states)]]
            origins, seeds = np.arange(len(rows)), bench.scenarios(len(rows))
            played, spots = one_step(bench, spots, origins, actions, seeds)
            returns[rows] += bench.gamma**t * played.values(bench.gamma)
            running = played.ends == RUNNING
            spots, rows = spots.take(running), rows[running]
            if not len(rows):
                break
        return returns
