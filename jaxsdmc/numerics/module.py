"""The base of the pytrees that planning and the driver call many times in each run."""

from typing import TYPE_CHECKING

import equinox as eqx


class Module(eqx.Module):
    """An Equinox module whose bound methods are Python's own, and so are not pytrees.

    Equinox builds a module for every method that is looked up, which is slower than most methods.
    """

    if not TYPE_CHECKING:
        __getattribute__ = object.__getattribute__
