"""Cuts a decision's budget of steps, trials or time into the refiner's rounds."""

import math

from gpr2p_agents.errors import InputError
from gpr2p_agents.search.adaptive.bench import Bench
from gpr2p_agents.settings import Settings

_MAX_ROUND_NUMBERS = 2**27  # 1 GiB
_ROUND_NUMBERS = 2**23  # that a round holds if it can
_SHORTEST = 4  # a trial is counted as at least the horizon divided by this
_TRIALS_A_ROUND = 4  # of each tree, at least, where rounds cost nothing in themselves
_EXACT_ROUNDS, _NOISY_ROUNDS = 4, 1


def check_size(settings: Settings, action_size: int) -> None:
    numbers = 3 * settings.n_trees * settings.horizon * (2 * action_size + 2)
    if numbers > _MAX_ROUND_NUMBERS:
        raise InputError(
            f"A round of trials would need {numbers / 2**27:,.1f} GiB of memory, and the limit is "
            "1 GiB. Lower n_trees or horizon."
        )


class RoundSizes:
    """Several rounds let a plan improve on its improvements. Noise and networks favour few."""

    def __init__(self, bench: Bench, steps: float, time_share: float) -> None:
        self._bench, settings = bench, bench.settings
        by_clock = settings.time_budget is not None and settings.step_budget is None
        self._trials_left = settings.n_trials or math.inf
        self._steps = math.inf if by_clock or settings.n_trials else steps
        self._began_at, self._rounds = bench.steps, 0
        self._time_kept = (
            0.0 if time_share == 1 else (1 - time_share) * bench.stopwatch.steps_left()
        )
        self._shares = max(steps / bench.purse.share, 1.0)

    def next(self, horizon: int, trial_length: float) -> tuple[int, int] | None:
        """(trees, trials of each), or None once the budget is spent. There is always one round."""
        bench, n_trees = self._bench, self._bench.settings.n_trees
        is_first, self._rounds = self._rounds == 0, self._rounds + 1
        steps_left = self._steps - (bench.steps - self._began_at)
        length = max(trial_length, horizon / _SHORTEST)
        wanted = min(steps_left / length, self._trials_left * n_trees)
        planned = (_NOISY_ROUNDS if bench.noisy or bench.batched else _EXACT_ROUNDS) * self._shares
        if bench.compiled and bench.noisy and bench.purse.share > 16_000:
            planned *= 2
        rounds_left = max(round(planned) - self._rounds + 1, 1)
        if self._rounds > round(planned) and self._steps < math.inf:
            return None
        total = wanted / rounds_left
        if wanted < math.inf:
            total = max(total, min(wanted, _TRIALS_A_ROUND * n_trees))
        in_time = bench.stopwatch.steps_left()
        if in_time < math.inf:  # a round that is misjudged must still end in time
            in_time = (in_time - self._time_kept) / horizon
            total = min(total, in_time * (0.5 if in_time > 4 * n_trees else 0.9))
        numbers = horizon * (2 * bench.layout.shape[1] + bench.root.features.shape[1] + 1)
        total = min(total, max(_ROUND_NUMBERS / numbers, 3 * n_trees))
        fewest = 5 if bench.noisy else 1  # of a tree: the plan, a pair, and a contest of two
        if not is_first and (wanted <= 0 or total < min(2 * fewest, self._trials_left * n_trees)):
            return None
        if bench.settings.n_trials is None or in_time < n_trees:
            n_trees = int(min(n_trees, max(total // fewest, 1)))
        n_trials = max(int(total / n_trees), 1 if n_trees > 1 or in_time < 2 else 2)
        n_trials = int(min(n_trials, self._trials_left))
        self._trials_left -= n_trials
        return n_trees, n_trials
