"""OBSTA: online multicast traffic engineering for OpenFlow networks.

``ryu-manager obsta_app`` looks up an application class in this module. The class is imported lazily, so that users of
``obsta_app.engine`` never import Ryu.
"""

from typing import Any

__version__ = "0.3.0"


def __dir__() -> list[str]:
    return [*globals(), "Obsta"]


def __getattr__(name: str) -> Any:
    if name != "Obsta":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from obsta_app.openflow.app import Obsta

    # Ryu loads only a class whose ``__module__`` is the module named on its command line.
    Obsta.__module__ = __name__
    return Obsta
