"""The `gpr2p` command. A subcommand is a documented dataclass whose `run` gives the exit code.

Each `run` imports what it needs, so that `--help` stays quick.
"""

import io
import os
import sys
from collections.abc import Sequence
from typing import Any

import tyro

from gpr2p_agents.cli.check import Check
from gpr2p_agents.cli.compare import Compare
from gpr2p_agents.cli.evaluate import Evaluate
from gpr2p_agents.cli.learn import Learn
from gpr2p_agents.cli.report import Report
from gpr2p_agents.cli.reproduce import Reproduce
from gpr2p_agents.cli.sweep import Sweep
from gpr2p_agents.cli.tune import Tune
from gpr2p_agents.errors import Gpr2pError

_COMMANDS = Evaluate, Learn, Check, Tune, Sweep, Reproduce, Report, Compare


def main(arguments: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):  # its encoding may lack α, or a user's names
        sys.stdout.reconfigure(errors="backslashreplace")
    command: Any = tyro.extras.subcommand_cli_from_dict(
        {command.__name__.lower(): command for command in _COMMANDS},
        prog="gpr2p",
        description="Online planning for Gymnasium envs.",
        args=arguments,
    )
    sys.path.append(os.getcwd())  # so that module:attribute finds the user's own modules
    try:
        return command.run()
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    except (Gpr2pError, OSError) as error:  # any other error needs its traceback
        print(f"gpr2p: {error}", file=sys.stderr)
        return 2
