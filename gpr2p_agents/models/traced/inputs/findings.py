"""What one pass over a step leaves to the next."""

from dataclasses import dataclass, field

from gpr2p_agents.models.traced.inputs.forms import Form
from gpr2p_agents.models.traced.symbolic.values import Location


@dataclass
class Findings:
    allows_logs: bool
    varying: frozenset[str]  # attributes whose numbers have changed between decisions
    forms: dict[Location, Form] = field(default_factory=dict)  # of the state
    logs: set[Location] = field(default_factory=set)  # lists whose items are not followed
    tails: dict[Location, int] = field(default_factory=dict)  # logs whose last items are state
    mask_size: int = 0
