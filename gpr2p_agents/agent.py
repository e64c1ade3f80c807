"""The agent: wires a model, the search, a pool and an aggregator behind SB3's interface."""

import contextlib
import os
import secrets
import warnings
import weakref
from collections.abc import Collection, Iterable, Iterator
from typing import Any, Self

import cloudpickle
import gymnasium as gym

from gpr2p_agents.actions import action_box, stack_actions
from gpr2p_agents.aggregators.statistics import Aggregator
from gpr2p_agents.binding import Binding
from gpr2p_agents.decision import Decision
from gpr2p_agents.errors import InputError, InputTypeError, NotLearnedError
from gpr2p_agents.evaluation.evaluate import Evaluation, evaluate, run_name_of
from gpr2p_agents.evaluation.progress import DecisionProgress
from gpr2p_agents.interrupts import Interrupts
from gpr2p_agents.learned import Interface, Learned, check_features, features_of
from gpr2p_agents.learning import BUDGETS, Options, Run
from gpr2p_agents.limits import check_number
from gpr2p_agents.models.copies import first_env
from gpr2p_agents.models.making import make_env
from gpr2p_agents.models.unknowns.hidden import find_hidden, warning_about
from gpr2p_agents.models.unknowns.hooks import Resample, checked_resample
from gpr2p_agents.models.unknowns.known import check_known, known_names
from gpr2p_agents.planner import Planner, Request
from gpr2p_agents.policy import LearnedPolicy
from gpr2p_agents.pools import make_pool
from gpr2p_agents.presets import chosen_settings
from gpr2p_agents.repeats import Step
from gpr2p_agents.saving import History, read_agent, write_agent
from gpr2p_agents.search.adaptive.guides.guide import Guide
from gpr2p_agents.settings import Settings
from gpr2p_agents.spaces import spaces_of, split_batch, split_masks, split_starts
from gpr2p_agents.training import Trainer
from gpr2p_agents.warm_up import load_code, prepare_for_deadline

_NO_TIME_TO_COPY = (
    "time_budget leaves no time to search, since copying and checking the env takes much of it. "
    "The agent acts by its learned policy alone. Raise time_budget for a search."
)


class RootParallelMCTSAgent:
    """Plans each action with several search trees, and aggregates their root statistics.

    Args:
        env: an env, an env id or an SB3 `VecEnv`.
        preset: "tuned" (our best settings) or "paper" (the paper's table, on plain UCT).
        model: "auto" (compiled where one matches the env, else its trace or a clone), "clone", a
            `Model`, a `BatchedModel` or a `CompiledModel`.
        rollout_policy: `observation -> action`, or an SB3 model.
        value_fn: `observation -> value` at the horizon, or an SB3 model.
        resample: `(env, rng) -> None`, which draws anew in a copy of the unwrapped env what the
            agent may not know or is unsure of; or "reset", for fresh resets that give this
            episode's observations. By default the env's `plan_resample(rng)`, if it has one.
        known: attributes of the env that the agent may read though no observation shows them.
            The env can also name them in `plan_known`.
        backend: "auto", "serial", "thread", "process", an `Executor` or a Dask client.
        n_workers: threads or processes; by default as many as can gain.
        timeout: seconds to wait for other processes in one decision.
        seed: with a trial budget, one seed gives the same actions on every backend.
        tensorboard_log: the folder in which `evaluate` and `learn` make their runs.
        verbose: 0 shows progress on a terminal only; 1 also prints the model and the results.
        **settings: any field of `Settings`, such as `aggregator`, `n_trees`, `n_trials`,
            `horizon`, `gamma` and `time_budget`. They override the preset, unless None.
    """

    def __init__(
        self,
        env: Any,
        *,
        preset: str = "tuned",
        model: Any = "auto",
        rollout_policy: Any = None,
        value_fn: Any = None,
        resample: Resample | str | None = None,
        known: str | Iterable[str] | None = None,
        backend: Any = "auto",
        n_workers: int | None = None,
        timeout: float = 600.0,
        seed: int | None = None,
        tensorboard_log: str | os.PathLike[str] | None = None,
        verbose: int = 0,
        **settings: Any,
    ) -> None:
        seed = secrets.randbits(32) if seed is None else seed
        self.seed: int = check_number("seed", seed, whole=True, at_least=0)
        self.tensorboard_log, self.verbose = tensorboard_log, verbose
        self._preset, self._explicit = preset, settings
        self._parts = {"model": model, "rollout_policy": rollout_policy, "value_fn": value_fn}
        self._parts["resample"], self._known = checked_resample(resample), known_names(known)
        self._hidden: tuple[str, ...] | None = None  # until it has been looked for
        self._warned_of: set[str] = set()
        self._pool_arguments = backend, n_workers, timeout
        self._pool = make_pool(backend, n_workers, timeout)
        self._decisions = 0
        self.num_timesteps = 0
        """The steps that `learn` has simulated, since it last reset this count."""
        self._learned: Learned | None = None
        self._policy: LearnedPolicy | None = None
        self._trainer: Trainer | None = None
        self._defaults = frozenset[str]()  # keywords from a file that give way to a guide
        self._progress = DecisionProgress()
        self._made_env: gym.Env | None = None
        self.set_env(env)
        weakref.finalize(self, self._pool.close)

    @property
    def env(self) -> Any:
        """The bound env; `set_env` binds another."""
        return self._env

    @property
    def settings(self) -> Settings:
        """The preset with the explicit arguments applied."""
        return self._planner.settings

    @property
    def aggregator(self) -> Aggregator:
        return self._planner.aggregator

    @property
    def model_name(self) -> str:
        return self._planner.model.name

    @property
    def stochastic(self) -> bool:
        """Whether the search allows for noise. A clone says so once a trial has drawn any."""
        return self._planner.stochastic

    @property
    def hidden(self) -> tuple[str, ...]:
        """The env's attributes that plans read, though no observation has shown them.

        Empty under `resample`, and for a model that reads only the observation.
        """
        if self._hidden is None:
            self._hidden = find_hidden(first_env(self._env), self._known).hidden
        return self._hidden

    @property
    def policy(self) -> LearnedPolicy:
        """The policy from `learn` alone, with SB3's `predict`."""
        if self._learned is None:
            raise NotLearnedError(
                "This agent has no policy yet. Call agent.learn(total_timesteps) first, or load "
                "an agent that was saved after it."
            )
        if self._policy is None:
            self._policy = LearnedPolicy(self._learned, self._env, self._binding.model, self.seed)
        return self._policy

    def set_env(self, env: Any) -> None:
        """Plan for another env, with the arguments that this agent was given, and its guide."""
        made = make_env(env) if isinstance(env, str) else None
        env = _checked_env(env if made is None else made)
        has_guide = self._learned is not None
        binding = Binding(env, self._parts, self._known, self.seed, has_guide)
        if self._learned is not None:
            self._learned.check_fit(binding.spaces, binding.model)
        self._planner = self._new_planner(binding, has_guide)
        self._planner.guide = self._learned.guide if self._learned else None
        self._bind(binding)
        self._policy = self._trainer = None
        if made is not None:
            self._made_env = made
        if self.verbose:
            print(f"Planning with the model: {binding.model.name}")

    def learn(
        self,
        total_timesteps: int,
        callback: Any = None,
        log_interval: int | None = 1,
        tb_log_name: str = "GPR2P",
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
    ) -> Self:
        """Train a guide on episodes of copies of the env; every later search starts from it.

        The arguments are SB3's. All simulated steps count, also for the callbacks' frequencies.
        `log_interval` counts tests of the policy. Another call goes on where this one ends.
        """
        options = Options.checked(
            total_timesteps, callback, log_interval, tb_log_name, reset_num_timesteps, progress_bar
        )
        guide = None if self._learned is None else self._learned.guide
        if self._trainer is None:
            with Interrupts():
                binding = self._binding.for_guide()
                planner = self._new_planner(binding, has_guide=True, without=BUDGETS)
                self._trainer = Trainer(planner, self._env, self.seed, guide, self.num_timesteps)
        Run(self, self._trainer, guide, self._keep, options).learn()
        return self

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
        action_masks: Any = None,
    ) -> tuple[Any, Any]:
        """(action, state), as in SB3: a batch of actions for a batch of observations.

        With `deterministic`, a repeated call gives the same action. A caller that gives
        `episode_start` gets a `state` that counts steps, to pass back with the next observation.
        `action_masks` says which discrete choices are allowed now, as in sb3-contrib.
        """
        observations, batched = split_batch(observation, self._spaces.observation)
        step = None
        if episode_start is not None and (state is None or isinstance(state, Step)):
            step = 0 if state is None else state.number
            state = Step(step + 1)
        decisions = self._decide(observations, episode_start, deterministic, step, action_masks)
        actions = [decision.action for decision in decisions]
        return (stack_actions(actions, self._spaces.action) if batched else actions[0]), state

    def plan(
        self,
        observation: Any,
        *,
        episode_start: bool = False,
        deterministic: bool = False,
        action_masks: Any = None,
        step: int | None = None,
    ) -> Decision:
        """The decision for one observation, with its root statistics and timings.

        `step` counts the episode's steps, for an env that shows no other sign of having moved on.
        """
        observations, _ = split_batch(observation, self._spaces.observation)
        if len(observations) > 1:
            raise InputError("plan takes one observation; use predict for a batch.")
        return self._decide(observations, episode_start, deterministic, step, action_masks)[0]

    def warm_up(self, observation: Any, action_masks: Any = None) -> None:
        """Check the model and load compiled code now, so that no timed decision has to.

        Under a `time_budget` it also searches for two seconds, as a head start for every later
        episode; after `learn`, only on a traced or compiled model.
        """
        observations, _ = split_batch(observation, self._spaces.observation)
        request = Request(
            observation=observations[0],
            row=0,
            episode_start=True,
            step=None,
            mask=action_masks,
            seed=self.seed,
            serial=None,
            share=1.0,
        )
        with self._deciding(observations[0]):
            if self._binding.resampled is not None:
                self._binding.resampled.note_call(episode_start=False, step=None)
            load_code(self._planner, request)
            self._warn_of_hidden(stacklevel=3)
            if self.settings.time_budget is not None:
                prepare_for_deadline(self._planner, request, self.settings.time_budget)
        if self._planner.can_skip_copy:
            self.policy.predict(observations[0], deterministic=True)  # loads its code
        if not self._planner.deadlines.has_time:
            warnings.warn(_NO_TIME_TO_COPY, stacklevel=2)

    def evaluate(self, n_eval_episodes: int = 10, seed: int = 0) -> Evaluation:
        """Play episodes on the bound env; episode i is reset with `seed + i`."""
        result = evaluate(
            self,
            self._env,
            n_eval_episodes,
            seed,
            tensorboard_log=self.tensorboard_log,
            run_name=run_name_of(self.settings),
        )
        if self.verbose:
            print(result)
        return result

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write JSON, or with a guide a zip file. The backend and your own code are not stored."""
        write_agent(
            path,
            self.settings,
            self._spaces.action,
            History(self._decisions, self.num_timesteps, self._learned),
            seed=self.seed,
            parts=self._parts,
            known=self._known,
            chosen=chosen_settings(self._preset, self._keywords(without=self._defaults)),
        )

    @classmethod
    def load(cls, path: str | os.PathLike[str], env: Any, **overrides: Any) -> Self:
        """The agent in a file from `save` or `gpr2p tune`. Keywords override what it holds."""
        bound = _checked_env(make_env(env) if isinstance(env, str) else env)
        keywords, history, defaults = read_agent(path, spaces_of(bound).action, overrides)
        agent = cls(bound, **keywords)
        agent._decisions, agent.num_timesteps = history.decisions, history.num_timesteps
        agent._defaults, agent._made_env = defaults, None if bound is env else bound
        if history.learned is not None:
            agent._adopt(history.learned)
        return agent

    def close(self) -> None:
        """Stop the workers, and close the env if the agent made it from an id."""
        self._pool.close()
        if self._made_env is not None:
            self._made_env.close()

    def __getstate__(self) -> dict[str, Any]:
        """A copy has its own env and workers, and goes on with the running episode."""
        backend, *rest = self._pool_arguments
        rebuilt = "_pool", "_planner", "_binding", "_policy", "_trainer"
        state = {name: x for name, x in vars(self).items() if name not in rebuilt}
        state["_pool_arguments"] = backend if isinstance(backend, str) else "auto", *rest
        histories = self._binding.resampled and self._binding.resampled.histories
        return state | {"memory": cloudpickle.dumps((self._planner.memory, histories))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        memory, histories = cloudpickle.loads(state.pop("memory"))
        vars(self).update(state)
        self._pool = make_pool(*self._pool_arguments)
        self.set_env(self._env)
        self._planner.memory, self._hidden = memory, state["_hidden"]
        if self._binding.resampled is not None:
            self._binding.resampled.histories = histories
        weakref.finalize(self, self._pool.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _bind(self, binding: Binding) -> None:
        self._binding, self._env, self._spaces = binding, binding.env, binding.spaces
        self._hidden = None if binding.reads_env and not binding.resampled else ()
        self._has_looked_for_hidden = self._has_checked_guide = False

    def _keywords(self, without: Collection[str]) -> dict[str, Any]:
        return {name: x for name, x in self._explicit.items() if name.casefold() not in without}

    def _new_planner(
        self, binding: Binding, has_guide: bool, without: Collection[str] = ()
    ) -> Planner:
        keywords = self._keywords({*without, *(self._defaults if has_guide else ())})
        return binding.planner(self._preset, keywords, self._pool, has_guide)

    def _keep(self, guide: Guide) -> None:
        if self._learned is None:
            interface = Interface.of(self._spaces, self._binding.for_guide().model)
            self._adopt(Learned(guide, interface))
            return
        self._learned = self._learned._replace(guide=guide)
        self._planner.guide = guide
        self._planner.memory.searches.clear()  # A running episode would keep the earlier guide.
        if self._policy is not None:
            self._policy.learned = self._learned

    def _adopt(self, learned: Learned) -> None:
        """The first guide, which may change the model and the search."""
        binding = self._binding.for_guide()
        planner = self._new_planner(binding, has_guide=True)
        learned.check_fit(self._spaces, binding.model)
        if binding is not self._binding:
            self._bind(binding)
        self._planner, self._learned, self._progress.advises = planner, learned, False
        planner.guide = learned.guide

    @contextlib.contextmanager
    def _deciding(self, observation: Any) -> Iterator[None]:
        if self._learned is not None and not self._has_checked_guide:
            # Only a real observation shows the size of a model's own state.
            check_features(self._learned.guide, len(features_of(self._binding.model, observation)))
            self._has_checked_guide = True
        progress = self._progress
        with Interrupts() as interrupts, progress:

            def on_progress(steps: int, share: float) -> None:
                interrupts.check()
                progress.update(steps, share)

            self._planner.on_progress = on_progress
            yield

    def _decide(
        self,
        observations: list[Any],
        episode_start: Any,
        deterministic: bool,
        step: int | None,
        masks: Any,
    ) -> list[Decision]:
        size = len(observations)
        starts, row_masks = split_starts(episode_start, size), split_masks(masks, size)
        if self._planner.can_skip_copy:
            self._planner.read_action_space(row=0)  # refuses one that has changed
            return self.policy._decisions(observations, starts, row_masks)
        decisions = []
        with self._deciding(observations[0]):
            for row, observation in enumerate(observations):
                request = Request(
                    observation=observation,
                    row=row,
                    episode_start=starts[row],
                    step=step,
                    mask=row_masks[row],
                    seed=self.seed,
                    serial=None if deterministic else self._decisions,
                    share=1 / size,
                )
                if self._binding.resampled is not None:
                    self._binding.resampled.note_call(starts[row], step, row)
                decisions.append(self._planner.decide(request))
                self._decisions += not deterministic
            self._warn_of_hidden(stacklevel=4)
        return decisions

    def _warn_of_hidden(self, stacklevel: int) -> None:
        """After a decision, since by then the env has been reset and its clone accepted."""
        if self._has_looked_for_hidden or not self._binding.reads_env:
            return
        check_known(first_env(self._env), self._known)
        self._has_looked_for_hidden = True
        if not self._warned_of.issuperset(self.hidden):
            self._warned_of.update(self.hidden)
            warnings.warn(warning_about(self.hidden), stacklevel=stacklevel)


def _checked_env(env: Any) -> Any:
    if not isinstance(getattr(env, "action_space", None), gym.Space):
        raise InputTypeError(f"env is {env!r}; pass a Gymnasium env, its id or an SB3 VecEnv.")
    action_box(spaces_of(env).action)
    return env
