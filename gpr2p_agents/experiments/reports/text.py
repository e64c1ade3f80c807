"""The user's names stay text: in Markdown, in a spreadsheet and in a path."""

import re
from collections.abc import Iterable, Sequence


def markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&~$#])", r"\\\1", " ".join(text.split()))


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table, in which every cell is plain text."""
    lines = [[markdown(str(cell)) for cell in row] for row in (header, *rows)]
    lines.insert(1, ["---"] * len(header))
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def spreadsheet(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running the cell as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def slug(text: str) -> str:
    """One harmless part of a path. Different texts may give the same one."""
    return re.sub(r"[^\w-]+", "_", text).strip("_")[:50] or "_"
