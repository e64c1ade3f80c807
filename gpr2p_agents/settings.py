"""The planner's settings, declared once for the agent, its saved files and the command line."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from gpr2p_agents.errors import InputError, InputTypeError
from gpr2p_agents.limits import check_number
from gpr2p_agents.names import choose

AGGREGATORS = (
    "gpr2p_auto",
    "gpr2p",
    "gpr2p_ea",
    "similarity_merge",
    "similarity_vote",
    "max",
    "most_visited",
    "majority_vote",
)
PROPOSERS = (
    "rollout",
    "perturbation",
    "regulator",
    "long_perturbation",
    "uct",
    "dynamic_programming",
    "novelty",
    "tracking",
    "linear",
)
SEARCHES = ("adaptive", "tree")
TREE_SETTINGS = (
    "hold",
    "exploration",
    "normalize_values",
    "action_widening",
    "action_widening_power",
    "state_widening",
    "state_widening_power",
    "refine",
    "step_size",
    "smoothness",
    "guide_widening",
    "common_noise",
    "rollout_noise",
)
"""Only the tree search reads these, so giving one selects it."""
_OPTIONAL = ("n_trials", "time_budget", "step_budget", "stochastic", "proposers")


def _number(default: Any, **limits: Any) -> Any:
    return field(default=default, metadata=limits)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The defaults are the tree search's, for an env that no preset knows."""

    aggregator: Any = "gpr2p_auto"
    """How root statistics become an action: a name, or a callable."""
    search: str = "tree"
    """adaptive, the default for an unknown env; or tree, which is UCT."""
    n_trees: int = _number(8, whole=True, at_least=1, at_most=100_000)
    """Trees per decision."""
    n_trials: int | None = _number(20, whole=True, at_least=1, at_most=10**8)
    """Trials per tree."""
    time_budget: float | None = _number(None, above=0)
    """Seconds per decision, in place of or as well as n_trials."""
    step_budget: int | None = _number(None, whole=True, at_least=1, at_most=10**9)
    """Adaptive search: simulated steps per decision, on average. Default: by the model's cost."""
    look_ahead: bool = False
    """Adaptive search: also try strategies that look far beyond the horizon."""
    proposers: Any = None
    """Adaptive search: names of proposers, or your own objects. Default: all that suit the env."""
    horizon: int = _number(30, whole=True, at_least=1, at_most=100_000)
    """Steps simulated per trial, tree and rollout together."""
    gamma: float = _number(0.99, at_least=0, at_most=1)
    """Discount per step."""
    hold: int = _number(1, whole=True, at_least=1, at_most=100_000)
    """Simulated steps for which each action in the tree is held."""
    exploration: float = _number(0.2, at_least=0)
    """UCT's weight C."""
    normalize_values: bool = True
    """Multiply C by the range of the returns seen at each node."""
    action_widening: float = _number(4.0, above=0)
    """c: a state visited N times has c·N^α actions."""
    action_widening_power: float = _number(0.5, at_least=0, at_most=1)
    """α of the action widening."""
    state_widening: float = _number(2.0, above=0)
    """d: an action taken N times has d·N^β successors, if the model is stochastic."""
    state_widening_power: float = _number(0.5, at_least=0, at_most=1)
    """β of the state widening."""
    stochastic: bool | None = None
    """Whether to widen successors too; by default, whether the model is random."""
    refine: bool = True
    """Unless stochastic: vary the best action sequence so far, instead of drawing each action."""
    carry_plan: bool = True
    """Start from the last decision's plan, within an episode."""
    extend_survival: bool = True
    """Without look_ahead: double the horizon of a carried plan while only survival counts."""
    step_size: float = _number(1.0, above=0)
    """When refining: the largest variation, in half widths of the action box."""
    smoothness: int = _number(10, whole=True, at_least=1, at_most=100_000)
    """When refining: the most steps between two knots of a variation."""
    guide_widening: bool = True
    """When not refining: add root actions where a kernel estimate of the value is high."""
    common_noise: bool = True
    """When not refining: let the root actions of a tree meet the same random numbers."""
    rollout_noise: float = _number(0.1, at_least=0)
    """When not refining: the noise on a rollout policy's actions, in half widths of the box."""
    vote_phi: float = _number(25.0, at_least=0)
    """φ of similarity_vote."""
    merge_phi: float = _number(5.0, at_least=0)
    """φ of similarity_merge."""
    signal_variance: float = _number(1.0, above=0)
    """σ_f² of gpr2p and gpr2p_ea."""
    length_scale: float = _number(0.5, above=0)
    """l of gpr2p and gpr2p_ea, in action units."""
    noise_variance: float = _number(0.5, at_least=0)
    """σₙ² of gpr2p and gpr2p_ea."""
    min_visits: int | Mapping[int, int] = 1
    """τ of gpr2p and gpr2p_ea; in Python also {n_trials: τ}."""
    ucb: float = _number(0.0, at_least=0)
    """gpr2p and gpr2p_ea maximise the mean plus this many standard deviations."""

    @property
    def longest_horizon(self) -> int:
        extends = self.refine and self.carry_plan and self.extend_survival
        return 2 * self.horizon if extends else self.horizon

    def __post_init__(self) -> None:
        for item in fields(self):
            value = getattr(self, item.name)
            if value is None and item.name in _OPTIONAL:
                continue
            if item.metadata:
                value = check_number(item.name, value, **item.metadata)
            elif item.type in (bool, bool | None) and not isinstance(value, bool):
                raise InputTypeError(f"{item.name} is {value!r}; give True or False.")
            elif item.name == "min_visits":
                value = _checked_thresholds(value)
            elif item.name == "search":
                value = choose("search", value, SEARCHES)
            elif item.name == "proposers":
                value = _checked_proposers(value)
            elif item.name == "aggregator":
                value = _checked_aggregator(value)
            object.__setattr__(self, item.name, value)
        if self.search == "tree" and self.n_trials is None and self.time_budget is None:
            raise InputError("The search has no budget; give n_trials or time_budget.")
        if self.hold > self.horizon:
            raise InputError(f"hold is {self.hold}; give at most the horizon, {self.horizon}.")

    @property
    def threshold(self) -> int:
        """τ for this budget: that of the largest listed budget within it, else of the smallest."""
        if isinstance(self.min_visits, int):
            return self.min_visits
        within = [n for n in self.min_visits if n <= (self.n_trials or 0)]
        return self.min_visits[max(within, default=min(self.min_visits))]


def _checked_thresholds(value: Any) -> int | dict[int, int]:
    def count(number: Any) -> int:
        return check_number("min_visits", number, whole=True, at_least=0)

    if isinstance(value, Mapping) and value:  # JSON and TOML spell the budgets as text
        return {count(int(n) if str(n).isdecimal() else n): count(v) for n, v in value.items()}
    return count(value)


def _checked_aggregator(value: Any) -> Any:
    if isinstance(value, type):
        raise InputTypeError(
            f"aggregator is the class {value.__name__}; pass {value.__name__}(...)."
        )
    return value if callable(value) else choose("aggregator", value, AGGREGATORS)


def _checked_proposers(value: Any) -> tuple[Any, ...]:
    items = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not items:
        raise InputError(f"proposers is empty; give some of {', '.join(PROPOSERS)}, or your own.")
    for item in items:
        is_own = hasattr(item, "propose") and isinstance(getattr(item, "name", None), str)
        if isinstance(item, type) or not (is_own or isinstance(item, str)):
            raise InputTypeError(
                f"proposers holds {item!r}; give names, or objects that have a `name` and a "
                "method `propose(sim)`."
            )
    return tuple(choose("proposer", x, PROPOSERS) if isinstance(x, str) else x for x in items)
