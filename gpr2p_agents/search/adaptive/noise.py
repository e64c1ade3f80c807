"""How much the model's random draws matter, which decides the strategies that can work."""

from typing import NamedTuple

import numpy as np

from gpr2p_agents.search.adaptive.bench import Bench

_PROBE_STEPS, _PROBES = 8, 6
_LOUD = 0.05  # how far noise moves the env, relative to how far actions do


class Noise(NamedTuple):
    moves_env: bool  # a model may draw numbers that change only its rewards, or nothing
    is_loud: bool


def measure_noise(bench: Bench, actions: np.ndarray, reach: np.ndarray) -> Noise:
    """Compares how far the features scatter under noise, and under random changes of `actions`."""
    if not bench.noisy:
        return Noise(moves_env=False, is_loud=False)
    actions, scenarios = actions[:_PROBE_STEPS], bench.scenarios(_PROBES)
    by_noise = bench.play(actions, seeds=scenarios)[0]
    pushes = reach * bench.rng.uniform(-1, 1, (_PROBES, 1, len(reach)))
    by_actions = [bench.play(actions + push, seeds=scenarios[:1])[0] for push in pushes]
    t = min(by_noise.lengths.min(), *(played.lengths[0] for played in by_actions))
    with np.errstate(all="ignore"):
        noise = by_noise.features[:, t].std(axis=0)
        control = np.std([played.features[0, t] for played in by_actions], axis=0)
        shares = np.nan_to_num((noise / (noise + control))[noise + control > 0])
    paths = by_noise.features[:, : by_noise.lengths.min() + 1]
    return Noise(
        moves_env=bool((paths != paths[0]).any()),
        is_loud=bool(len(shares) and shares.mean() > _LOUD),
    )
