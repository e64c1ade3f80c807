"""The errors that this library raises on purpose. Each message names a cause and a remedy.

Every class is also the built-in error of its kind, so `except ValueError` catches an `InputError`.
"""


class Gpr2pError(Exception):
    """Needs no traceback to be understood, unlike an error from the user's own code."""


class InputError(Gpr2pError, ValueError):
    """An argument, a file or an env has a value that cannot be used."""


class NanRewardError(InputError):
    """A trial's return is not a number. A traced step also fails this way."""

    def __init__(self, *_: object) -> None:  # unpickling passes the message
        super().__init__(
            "The model (the env's step, or your own model) gave a reward of NaN or plus infinity "
            "in a simulation. Make it return a finite reward, or -inf to rule a trial out, for "
            "every action."
        )


class InputTypeError(Gpr2pError, TypeError):
    """An argument is of a kind that cannot be used."""


class MissingModuleError(Gpr2pError, ImportError):
    """An optional package, or a module that the user named, cannot be imported."""


class RunError(Gpr2pError, RuntimeError):
    """Work that began well cannot go on."""


class NotLearnedError(Gpr2pError, AttributeError):
    """Something that only `learn` makes was asked for before it."""
