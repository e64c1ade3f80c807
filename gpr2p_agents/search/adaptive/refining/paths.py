"""Plans for loud noise, under which no sequence of actions holds unless feedback keeps to it."""

import numpy as np

from gpr2p_agents.search.adaptive.bench import Bench
from gpr2p_agents.search.adaptive.refining.plans import Plan
from gpr2p_agents.search.adaptive.refining.regulator import Transitions, path_keeping_gains
from gpr2p_agents.search.adaptive.routes import Route
from gpr2p_agents.search.adaptive.trials import joined

_PROBES, _PROBE_STEPS = 40, 10
_SMOOTHINGS = 1, 3, 8


def keeping_to(bench: Bench, routes: list[Route], box: np.ndarray) -> list[Plan]:
    """Plans that steer along the routes. Each is smoothed: its wiggles answer one scenario."""
    scenario, shape = bench.scenarios(1), (_PROBE_STEPS, box.shape[1])
    low, high = box
    probes = [
        bench.play(bench.rng.uniform(low, high, shape), seeds=scenario)[0] for _ in range(_PROBES)
    ]
    steps = Transitions.of(joined(probes), np.zeros(_PROBES, np.int64), np.arange(_PROBES))
    plans = []
    for gains in path_keeping_gains(steps):
        for route in routes:
            assert route.features is not None
            for passes in _SMOOTHINGS:
                actions, features = (
                    _smoothed(route.actions, passes),
                    _smoothed(route.features, passes),
                )
                plans.append(Plan(actions, 0 * gains, actions, features).with_gains(gains))
    return plans


def _smoothed(rows: np.ndarray, passes: int) -> np.ndarray:
    """The first and the last row stay."""
    rows = rows.copy()
    for _ in range(passes):
        rows[1:-1] = (rows[:-2] + 2 * rows[1:-1] + rows[2:]) / 4
    return rows
