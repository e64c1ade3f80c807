"""The `gpr2p` command. A subcommand is a documented dataclass whose `run` gives the exit code."""

import dis
import io
import os
import sys
from collections.abc import Sequence
from typing import Any

import tyro

from gpr2p_agents.experiments.commands import Compare, Report, Reproduce, Sweep, Tune
from gpr2p_agents.experiments.evaluate_command import Check, Evaluate

_COMMANDS = Evaluate, Check, Tune, Sweep, Reproduce, Report, Compare
_PACKAGE = os.path.dirname(__file__)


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
    except (ValueError, TypeError, ImportError, OSError) as error:
        if not isinstance(error, OSError) and not _is_ours(error):
            raise
        print(f"gpr2p: {error}", file=sys.stderr)
        return 2


def _is_ours(error: Exception) -> bool:
    """Whether a `raise` of ours made it, naming cause and remedy. Others need their traceback."""
    trace = error.__traceback__
    while trace is not None and trace.tb_next is not None:
        trace = trace.tb_next
    if trace is None or not trace.tb_frame.f_code.co_filename.startswith(_PACKAGE):
        return False
    return trace.tb_frame.f_code.co_code[trace.tb_lasti] == dis.opmap["RAISE_VARARGS"]
