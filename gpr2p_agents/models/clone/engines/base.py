"""What a clone needs of a simulator whose state lies outside Python."""

from collections.abc import Iterable
from typing import Any

Recipe = tuple[Any, ...]
"""How to build an object, as `__reduce__` gives it."""


class Shared:
    """A value that is never changed, so that copies of a state refer to it and need not copy it."""

    def fingerprint(self) -> bytes:
        """Equal for equal contents."""
        raise NotImplementedError


class Engine:
    """One native simulation. Unpickling it builds a private copy, whose state `set` must give.

    The engine of the real env is made anew at each decision, and must only ever read.
    """

    name: str
    thread_safe = True
    optional = False  # whether it is skipped if each clone constructs its own env
    omitted: tuple[str, ...] = ()  # the env's lists that only serve to draw it
    constants: tuple[str, ...] = ()  # the env's attributes that no step changes
    hides_noise = False  # whether the real simulator draws numbers that the copy does not follow
    blind_spot = ""  # what a state cannot hold, with the remedy; it is added to refusals

    def __init__(self, native: Any, env: Any) -> None:
        """`native` is the object by which it was found, somewhere inside `env`."""

    def get(self) -> Any:
        """The state. It is packed with the env's attributes, and may refer to them."""

    def set(self, state: Any) -> None:
        """Go to a state of this engine or of any copy."""

    def release(self) -> None:
        """End a search: put back whatever `set` changed for the whole process."""

    def owns(self, obj: Any) -> bool:
        """Whether `reduce` or `rebuild` answers for `obj`."""
        return self.reduce(obj) is not None

    def reduce(self, obj: Any) -> Recipe | None:
        """If `obj` is a handle on this engine, how to get the same handle on the copy."""
        return None

    def rebuild(self, obj: Any) -> Recipe | None:
        """If `obj` belongs to this engine and is built anew at each restore, how."""
        return None

    def readings(self) -> dict[str, Any]:
        """Named values that an exact copy has too."""
        return {}

    def unreadable(self) -> Any:
        """State that a copy tracks, but that cannot be read from the real simulator."""

    def set_unreadable(self, unreadable: Any) -> None:
        """Take over what `unreadable` gave in a copy that repeated the real env's last step."""

    def caveat(self) -> str | None:
        """Why even an exact copy may diverge from the present state, with the remedy."""
        return None


def caveat_of(engines: list[Engine]) -> str | None:
    return next(filter(None, (engine.caveat() for engine in engines)), None)


def blind_spots(engines: Iterable[Engine]) -> str:
    """Sentences to append to a message."""
    return "".join(dict.fromkeys(f" {x.blind_spot}" for x in engines if x.blind_spot))
