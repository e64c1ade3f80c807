"""The errors that this library raises on purpose. Each message names a cause and a remedy.

Every class is also the built-in error of its kind, so `except ValueError` catches an `InputError`.
"""


class Gpr2pError(Exception):
    """Needs no traceback to be understood, unlike an error from the user's own code."""


class InputError(Gpr2pError, ValueError):
    """An argument, a file or an env has a value that cannot be used."""


class InputTypeError(Gpr2pError, TypeError):
    """An argument is of a kind that cannot be used."""


class MissingModuleError(Gpr2pError, ImportError):
    """An optional package, or a module that the user named, cannot be imported."""


class RunError(Gpr2pError, RuntimeError):
    """Work that began well cannot go on."""
