"""One call of `learn`: drives a `Trainer` within a number of steps, with logs and callbacks."""

import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpr2p_agents.callbacks import CallbackModel, Callbacks
from gpr2p_agents.evaluation.logs import Logger
from gpr2p_agents.evaluation.progress import learning_progress
from gpr2p_agents.interrupts import Interrupts
from gpr2p_agents.limits import check_number
from gpr2p_agents.search.adaptive.guides.guide import Guide
from gpr2p_agents.training import Test, Trainer

MAX_TIMESTEPS = 10**12
BUDGETS = ("time_budget", "n_trials", "step_budget")
"""The settings that limit a decision. Learning makes none, so it does without them."""
_STEPS_A_TEST = 4  # A run is tested only if it is so many times as long as a test's round can be.


class Options(NamedTuple):
    total_timesteps: int
    callbacks: Callbacks
    log_interval: int | None  # in tests
    tb_log_name: str
    reset_num_timesteps: bool
    progress_bar: bool

    @classmethod
    def checked(cls, total: Any, callback: Any, log_interval: Any, *rest: Any) -> "Options":
        if isinstance(total, float) and total.is_integer():  # SB3's users write 1e6
            total = int(total)
        total = check_number("total_timesteps", total, whole=True, above=0, at_most=MAX_TIMESTEPS)
        if log_interval is not None:
            check_number("log_interval", log_interval, whole=True, at_least=1)
        return cls(total, Callbacks(callback), log_interval, *rest)


class Run:
    """`keep` hands the agent a guide: the best by the tests, or the newest before any test."""

    def __init__(
        self,
        agent: Any,
        trainer: Trainer,
        guide: Guide | None,
        keep: Callable[[Guide], None],
        options: Options,
    ) -> None:
        self._agent, self._trainer, self._keep, self._options = agent, trainer, keep, options
        self._earlier = self._kept = guide
        self._first_step = self._counted = self._tested_at = trainer.steps
        self._untested_before = trainer.steps - trainer.tested_at
        self._last_step = trainer.steps + options.total_timesteps
        self._unlogged: Test | None = None
        self._n_tests, self._logged_at = 0, -1
        self._interrupts, self._is_stopped = Interrupts(), False
        self._began = time.perf_counter()

    def learn(self) -> None:
        agent, options = self._agent, self._options
        if options.reset_num_timesteps:
            agent.num_timesteps = 0
        self._offset = agent.num_timesteps - self._first_step
        goes_on = not options.reset_num_timesteps
        with (
            Logger(agent.tensorboard_log, options.tb_log_name, goes_on, agent.verbose) as logger,
            learning_progress(options.total_timesteps, options.progress_bar) as show,
        ):
            self._logger, self._show = logger, show
            try:
                with self._interrupts:
                    self._learn_with_callbacks()
            except KeyboardInterrupt:
                with self._interrupts:  # A second press skips this.
                    self._close()
                raise
            finally:
                agent.num_timesteps = self._offset + self._trainer.steps
                self._hand_over()
        if self._n_tests == 0 and self._trainer.guide is not None and not self._is_stopped:
            warnings.warn(
                f"{options.total_timesteps:,} steps are too few to test a new guide against the "
                "one that the agent has, so that one stays for now. Call learn() with at least "
                f"{_STEPS_A_TEST * self._trainer.test_steps:,}.",
                stacklevel=3,
            )

    def _learn_with_callbacks(self) -> None:
        trainer, options, callbacks = self._trainer, self._options, self._options.callbacks
        model = CallbackModel(self._agent, self._logger, self._log)
        total = self._offset + self._last_step
        variables = {"self": model, "total_timesteps": total, "tb_log_name": options.tb_log_name}
        callbacks.start(model, variables)
        self._advance(may_test=False)  # It shows how long episodes are, and so a test.
        if self._is_worth_testing():
            trainer.guide = trainer.guide or self._earlier  # which a newer one must then beat
            while (
                not self._is_stopped and trainer.steps + trainer.next_test_steps < self._last_step
            ):
                leaves_room = trainer.steps + 2 * trainer.next_test_steps < self._last_step
                self._advance(may_test=leaves_room and self._has_trained_enough())
            self._close()
            self._report()
        # A test is often shorter than it can be. The next call gains from these steps.
        while not self._is_stopped and trainer.steps < self._last_step:
            self._advance(may_test=False)
        self._agent.num_timesteps = self._offset + trainer.steps
        self._hand_over()
        self._log()
        callbacks.tell("on_training_end")

    def _advance(self, may_test: bool) -> None:
        self._options.callbacks.tell("on_rollout_start")
        self._note(self._trainer.train(may_test))
        self._report()
        self._options.callbacks.tell("on_rollout_end")
        self._interrupts.check()

    def _is_worth_testing(self) -> bool:
        """Where only a test can replace the guide, the steps of short calls add up."""
        trainer, steps = self._trainer, self._options.total_timesteps
        if trainer.guide is not None and steps >= trainer.next_test_steps / trainer.n_rounds:
            steps += self._untested_before
        return steps >= _STEPS_A_TEST * trainer.test_steps

    def _has_trained_enough(self) -> bool:
        """An early test would freeze the agent's guide at one that knows nothing yet."""
        return self._trainer.steps >= _STEPS_A_TEST * self._trainer.test_steps

    def _close(self) -> None:
        """Give what has been learned since the last test its chance."""
        trainer = self._trainer
        if (
            trainer.newest is None
            or trainer.steps == self._tested_at
            or not self._is_worth_testing()
        ):
            return
        is_cut_short = trainer.steps + trainer.next_test_steps < self._last_step
        if trainer.guide is not None or not is_cut_short:
            self._note(trainer.test())

    def _note(self, test: Test | None) -> None:
        if test is None:
            return
        self._unlogged = test
        self._n_tests, self._tested_at = self._n_tests + 1, self._trainer.steps
        self._hand_over()

    def _report(self) -> None:
        """Tell the callbacks, the log and the progress bar of the steps since the last time."""
        agent, callbacks, steps = self._agent, self._options.callbacks, self._trainer.steps
        if callbacks and not self._is_stopped:
            self._hand_over()
            for number in range(self._offset + self._counted + 1, self._offset + steps + 1):
                agent.num_timesteps = number
                if not callbacks.step():
                    self._is_stopped = True
                    break
        agent.num_timesteps = self._offset + steps
        interval, has_new_test = self._options.log_interval, self._counted < self._tested_at
        if has_new_test and interval and self._n_tests % interval == 0:
            self._log()
        self._counted = steps
        self._show(steps - self._first_step, self._trainer.best_return)

    def _hand_over(self) -> None:
        guide = self._trainer.guide or self._trainer.newest
        if guide is not None and guide is not self._kept:
            self._keep(guide._replace(episode_limit=self._trainer.episode_limit))
            self._kept = guide

    def _log(self) -> None:
        if self._options.log_interval is None or self._logged_at == self._agent.num_timesteps:
            return
        self._logged_at = self._agent.num_timesteps
        logger, seconds = self._logger, time.perf_counter() - self._began
        test, self._unlogged = self._unlogged, None
        if test is not None:
            logger.record("rollout/ep_rew_mean", float(np.mean(test.returns)))
            logger.record("rollout/ep_len_mean", float(np.mean(test.lengths)))
            logger.record("rollout/best_ep_rew_mean", self._trainer.best_return)
        logger.record("time/fps", int((self._trainer.steps - self._first_step) / seconds))
        logger.record("time/time_elapsed", int(seconds), exclude="tensorboard")
        logger.record("time/total_timesteps", self._agent.num_timesteps, exclude="tensorboard")
        logger.dump(self._agent.num_timesteps)
