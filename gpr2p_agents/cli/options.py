"""Values that several commands take."""

import json
from typing import Any

from gpr2p_agents.errors import InputError


def json_object(text: str) -> dict[str, Any]:
    """The value of --env-kwargs."""
    try:
        if isinstance(value := json.loads(text), dict):
            return value
    except json.JSONDecodeError:
        pass
    raise InputError(f"""--env-kwargs must be a JSON object, such as '{{"g": 9.8}}', not {text}""")
