"""Differentiable Monte Carlo pricing in JAX.

The public names are listed in `__init__.pyi`, and each is imported when it is first used.
"""

import re as _re
import sys as _sys
from importlib import import_module as _import
from pathlib import Path as _Path
from types import ModuleType as _ModuleType
from typing import Any as _Any

__version__ = "0.1.0"

_STUB = _Path(__file__).with_suffix(".pyi").read_text()
_HOMES = {
    name: module
    for module, names in _re.findall(r"^from (\.[\w.]*) import (.+)", _STUB, _re.MULTILINE)
    for name in names.split(", ")
}
__all__ = sorted(_HOMES)

# A subpackage binds its name here once, when it is imported. This one's belongs to the verb.
_import(".greeks", __name__)
del globals()["greeks"]


class _Package(_ModuleType):
    def __getattr__(self, name: str) -> _Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        if _HOMES[name] == ".":
            return _import(f".{name}", __name__)
        return globals().setdefault(name, getattr(_import(_HOMES[name], __name__), name))

    @property
    def __dict__(self) -> dict[str, _Any]:  # type: ignore[override]
        """`vars` and `dir` show every public name."""
        for name in __all__:
            getattr(self, name)
        return globals()


_sys.modules[__name__].__class__ = _Package
