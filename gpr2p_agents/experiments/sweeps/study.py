"""What a sweep plays and what its report checks, as plain data that JSON can hold."""

from dataclasses import dataclass
from typing import Any, Literal

Metric = Literal["return", "steps", "success"]
Test = Literal["beats", "ranks_first", "never_worse"]


@dataclass(frozen=True)
class Task:
    name: str
    env: str
    env_kwargs: dict[str, Any]
    metric: Metric
    budgets: list[int]
    seeds: list[int]
    settings: str | None
    """A file that `agent.save` or `gpr2p tune` wrote."""
    keywords: dict[str, Any]


@dataclass(frozen=True)
class Method:
    name: str
    keywords: dict[str, Any]
    budget_factor: int
    """Multiplies the trials per tree."""
    extra: bool
    """Whether the methods are ranked once without this one, and once with it."""
    published_mrr: list[float]
    """Someone else's Mean Reciprocal Rank on each task, or nothing."""


@dataclass(frozen=True)
class Claim:
    title: str
    test: Test
    methods: list[str]
    than: str | None


@dataclass(frozen=True)
class EqualTime:
    """`method` plays again, and spends the aggregation time of `reference` on more trials."""

    method: str
    reference: str

    @property
    def name(self) -> str:
        return f"{self.method} at equal time"


@dataclass(frozen=True)
class Study:
    title: str
    tasks: list[Task]
    methods: list[Method]
    claims: list[Claim]
    equal_time: EqualTime | None

    @property
    def method_names(self) -> list[str]:
        """Everything that plays, the equal-time method included."""
        derived = [self.equal_time.name] if self.equal_time else []
        return [method.name for method in self.methods] + derived

    @property
    def n_episodes(self) -> int:
        return len(self.method_names) * sum(len(t.budgets) * len(t.seeds) for t in self.tasks)

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "Study":
        """The inverse of `dataclasses.asdict`."""
        return cls(
            data["title"],
            [Task(**task) for task in data["tasks"]],
            [Method(**method) for method in data["methods"]],
            [Claim(**claim) for claim in data["claims"]],
            data["equal_time"] and EqualTime(**data["equal_time"]),
        )
