"""Loads the kernels into a long-running process with minimal memory use."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from numba.core import event, registry

COMPILING_MESSAGE = "compiling the engine; this takes about 20 s, once"


@contextmanager
def defer_compiler_setup(on_compile: Callable[[], None]) -> Iterator[None]:
    """Load the kernels that are first called in this context from Numba's cache, without initializing its compiler.

    Numba initializes the compiler even to read its cache, which takes 35 MB. Here it does so only on a cache miss, and
    ``on_compile`` is called once at that point.
    """
    overrides = vars(registry.cpu_target.target_context)

    class Listener(event.Listener):
        """Restores the compiler's initialization at the first compilation."""

        def on_start(self, _: object) -> None:
            if overrides.pop("refresh", None):
                on_compile()

        def on_end(self, _: object) -> None:
            pass

    overrides["refresh"] = lambda: None
    try:
        with event.install_listener("numba:compile", Listener()):
            yield
    finally:
        overrides.pop("refresh", None)
