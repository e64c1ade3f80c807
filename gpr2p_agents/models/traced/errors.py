"""Why a trace stops."""

import linecache
from typing import NamedTuple

from gpr2p_agents.errors import Gpr2pError

USE_ARITHMETIC = "Write it with arithmetic, `math` and basic NumPy, or compute it outside the step"


class Line(NamedTuple):
    file: str
    number: int
    in_library: bool  # whether it is not the user's own

    def __str__(self) -> str:
        return f"{self.file}:{self.number}, `{linecache.getline(self.file, self.number).strip()}`"


class UntraceableError(Gpr2pError):
    """The step cannot be compiled faithfully. The agent then plans on the clone."""

    def __init__(self, cause: str, remedy: str = USE_ARITHMETIC, line: Line | None = None) -> None:
        super().__init__(cause, remedy)
        self.cause, self.remedy, self.line = cause, remedy, line

    def __str__(self) -> str:
        place = f" at {self.line}" if self.line else ""
        return f"{self.cause}{place}. {self.remedy}."
