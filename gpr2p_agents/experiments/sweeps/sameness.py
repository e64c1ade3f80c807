"""Whether two cells play the same episodes, so that theirs may be mixed or shared."""

import json
from typing import Any

from gpr2p_agents.experiments.sweeps.cells import Cell, opened
from gpr2p_agents.settings import AGGREGATORS

# Settings that only these aggregators read.
_READ_BY = {
    "vote_phi": ["similarity_vote"],
    "merge_phi": ["similarity_merge"],
    "signal_variance": ["gpr2p", "gpr2p_ea"],
    "length_scale": ["gpr2p", "gpr2p_ea"],
    "noise_variance": ["gpr2p", "gpr2p_ea"],
    "min_visits": ["gpr2p", "gpr2p_ea"],
}


def changed_settings(old: Cell, new: Cell) -> str:
    """What differs, in words; empty if nothing does."""
    before, after = _flat(old), _flat(new)
    if after.keys() - before.keys() and (old.env, old.env_kwargs) == (new.env, new.env_kwargs):
        # A setting that gpr2p has gained since: the agent knows its value in the old cell.
        with opened(old) as (agent, _):
            settings = vars(agent.settings)
        gained = {name: value for name, value in settings.items() if name not in before}
        before |= json.loads(json.dumps(gained))
    return "; ".join(
        f"{name} was {before.get(name)!r}, now {after.get(name)!r}"
        for name in before | after
        if before.get(name) != after.get(name)
    )


def fingerprint(cell: Cell) -> str:
    """Equal for cells that differ only in settings that their aggregator does not read."""
    values, aggregator = _flat(cell), cell.keywords["aggregator"]
    if aggregator in AGGREGATORS:
        values = {k: v for k, v in values.items() if aggregator in _READ_BY.get(k, AGGREGATORS)}
    return json.dumps([cell.search_revision, values], sort_keys=True)


def _flat(cell: Cell) -> dict[str, Any]:
    task = {"env": cell.env, "env_kwargs": cell.env_kwargs, "metric": cell.metric}
    return task | {"time_of": cell.time_of} | cell.keywords
