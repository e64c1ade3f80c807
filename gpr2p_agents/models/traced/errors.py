"""Why a trace stops."""

from gpr2p_agents.errors import Gpr2pError

USE_ARITHMETIC = "Write it with arithmetic, `math` and basic NumPy, or compute it outside the step"


class UntraceableError(Gpr2pError):
    """The step cannot be compiled faithfully. The agent then plans on the clone."""

    def __init__(self, cause: str, remedy: str = USE_ARITHMETIC) -> None:
        super().__init__(cause, remedy)
        self.cause, self.remedy = cause, remedy
        self.line: str | None = None  # its file, number and text
        self.in_library = False  # whether that line is not the user's own

    def __str__(self) -> str:
        place = f" at {self.line}" if self.line else ""
        return f"{self.cause}{place}. {self.remedy}."
