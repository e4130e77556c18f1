"""Battery telemetry for student race cars.

The names in `__all__` are the public API. All else, in this package and in `replay` and `stream`, is
internal. They are imported on first use, so that the command starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from packlens.name_clash import avoid_clashes, real_name

if TYPE_CHECKING:
    from packlens.api import History, Replay, history, replay, replay_folder
    from stream.blocks import Estimates, Ticks
    from stream.errors import InputError, PacklensError
    from stream.estimators.base import Estimator
    from stream.estimators.registry import register_estimator

__version__ = "1.1.0"
__all__ = [
    "Estimates",
    "Estimator",
    "History",
    "InputError",
    "PacklensError",
    "Replay",
    "Ticks",
    "__version__",
    "history",
    "register_estimator",
    "replay",
    "replay_folder",
]

_HOMES = {
    "Estimates": "stream.blocks",
    "Estimator": "stream.estimators.base",
    "History": "packlens.api",
    "InputError": "stream.errors",
    "PacklensError": "stream.errors",
    "Replay": "packlens.api",
    "Ticks": "stream.blocks",
    "history": "packlens.api",
    "register_estimator": "stream.estimators.registry",
    "replay": "packlens.api",
    "replay_folder": "packlens.api",
}

avoid_clashes()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'packlens' has no attribute {name!r}")
    return getattr(import_module(real_name(_HOMES[name])), name)


def __dir__() -> list[str]:
    return list(__all__)
