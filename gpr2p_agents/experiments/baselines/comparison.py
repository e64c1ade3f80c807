"""The planner and trained baselines on the same seeds, in one folder."""

import json
import tomllib
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import parse_env_id

from gpr2p_agents.agent import RootParallelMCTSAgent
from gpr2p_agents.evaluation.episodes import hidden_in, run_episode
from gpr2p_agents.evaluation.logs import ScalarLog, log_episodes
from gpr2p_agents.experiments.baselines.curves import HEADER, Checkpoint, draw_curves
from gpr2p_agents.experiments.reports.text import markdown, table
from gpr2p_agents.experiments.sweeps.progress import console, track
from gpr2p_agents.files import read_text, write_atomically

FORMAT, VERSION = "gpr2p-comparison", 2
DEFAULT_TIMESTEPS = {"sac": 20_000, "ppo": 100_000, "td3": 20_000}
"""Where the Zoo has no entry: minutes on one core."""
_ZOO = tomllib.loads(read_text(Path(__file__).with_name("zoo.toml")))


class Comparison:
    """Writes its files again after each agent, so that an interruption keeps the finished ones."""

    def __init__(
        self, env_id: str, make_env: Callable[[], gym.Env], seeds: range, out: Path
    ) -> None:
        self._env_id, self._make_env, self._seeds, self._out = env_id, make_env, seeds, out
        namespace, name, _ = parse_env_id(env_id.rpartition(":")[2])
        self._zoo_name = name if namespace is None else None
        self._curves: dict[str, list[Checkpoint]] = {}
        self._hyperparameters: dict[str, dict[str, Any]] = {}

    def add_planner(self, agent: RootParallelMCTSAgent, env: gym.Env) -> None:
        agent.warm_up(env.reset(seed=self._seeds[0])[0])
        seeds = track(self._seeds, "Planner", 0, len(self._seeds))
        self._planner = Checkpoint(0, 0.0, [run_episode(agent, env, seed) for seed in seeds])
        self._write()

    def add_baseline(self, algorithm: str, timesteps: int | None, n_points: int, seed: int) -> None:
        from gpr2p_agents.experiments.baselines.training import train

        tuned = _ZOO["hyperparameters"].get(self._zoo_name, {}).get(algorithm, {})
        keywords = {"timesteps": DEFAULT_TIMESTEPS[algorithm]} | tuned
        keywords["timesteps"] = timesteps or keywords["timesteps"]
        name = f"{algorithm.upper()} ({'Zoo settings' if tuned else 'SB3 defaults'})"
        console.print(f"{name}: training for {keywords['timesteps']:,} steps")
        curve: list[Checkpoint] = []
        with self._make_env() as env, ScalarLog(self._out / "tensorboard" / algorithm) as log:

            def on_checkpoint(policy: Any, steps: int, seconds: float) -> None:
                episodes = [run_episode(policy, env, seed) for seed in self._seeds]
                curve.append(Checkpoint(steps, seconds, episodes))
                log_episodes(log, episodes, steps)
                left = max(seconds * (keywords["timesteps"] / steps - 1), 0)
                console.print(
                    f"  {steps:,} steps: return {curve[-1].interval[0]:.1f}, "
                    f"{left:.0f} s of training left"
                )

            train(
                algorithm,
                self._make_env,
                keywords,
                seed=seed,
                n_checkpoints=n_points,
                on_checkpoint=on_checkpoint,
                save_as=self._out / algorithm,
            )
        self._curves[name], self._hyperparameters[name] = curve, keywords | {"seed": seed}
        self._write()

    def rows(self) -> list[list[str]]:
        rows = [self._planner.row("Planner *" if hidden_in(self._planner.episodes) else "Planner")]
        rows += [curve[-1].row(name) for name, curve in self._curves.items()]
        if quoted := _ZOO["returns"].get(self._zoo_name):
            best = max(mean for mean, _ in quoted["algorithms"].values())
            for algorithm, (mean, steps) in quoted["algorithms"].items():
                source = "Zoo's best" if mean == best else "Zoo"
                name = f"{algorithm.upper()} (quoted: {source}, {quoted['env']})"
                rows.append([name, f"{mean:.1f}", *"–––", f"{steps:,}", *"––"])
        return rows

    def notes(self) -> list[str]:
        """Where the figures beside the planner's come from."""
        notes = []
        if hidden := hidden_in(self._planner.episodes):
            notes.append(
                f"* The planner read hidden state ({', '.join(hidden)}), which the baselines "
                "cannot see, so this is no fair comparison. Use --resample, or --known if the "
                "agent may know it."
            )
        if self._curves:
            notes.append("Each baseline is one training run, and its interval is over episodes.")
        if tuned := _ZOO["hyperparameters"].get(self._zoo_name):
            dates = ", ".join(f"{name.upper()} of {_ZOO['dates'][name]}" for name in tuned)
            notes.append(f"The Zoo settings that gpr2p trains with are those for {dates}.")
        if self._zoo_name in _ZOO["returns"]:
            notes.append("Quoted rows are the RL Baselines3 Zoo's own results, on its own seeds.")
        return notes

    def _write(self) -> None:
        # The planner at every step of the curves, which makes it a level line across them.
        run = self._out / "tensorboard" / "planner"
        for old in run.glob("*tfevents*"):
            old.unlink()
        with ScalarLog(run) as log:
            for step in sorted({0, *(c.steps for curve in self._curves.values() for c in curve)}):
                log_episodes(log, self._planner.episodes, step)
        data = {
            "format": FORMAT,
            "version": VERSION,
            "env": self._env_id,
            "planner": asdict(self._planner),
            "curves": {name: [asdict(c) for c in curve] for name, curve in self._curves.items()},
            "hyperparameters": self._hyperparameters,
        }
        write_atomically(
            self._out / "comparison.json", json.dumps(data, default=lambda x: x.item())
        )
        title = f"{self._env_id}, seeds {self._seeds[0]} to {self._seeds[-1]}"
        page = [
            f"# {markdown(title)}",
            table(HEADER, self.rows()),
            *map(markdown, self.notes()),
            "![Learning curves](comparison.png)",
        ]
        write_atomically(self._out / "comparison.md", "\n\n".join(page) + "\n")
        draw_curves(title, self._planner, self._curves, self._out / "comparison.png")
