"""Cooperative iteration for long responses, since no switch message is processed while the web server runs."""

import time
from collections.abc import Callable, Iterable, Iterator

TIME_SLICE_SECONDS = 0.004


class CooperativeIterator:
    """Iterates in time slices, and calls ``yield_control`` between them to let the controller run."""

    def __init__(self, yield_control: Callable[[], object]) -> None:
        self._yield_control = yield_control

    def __call__[Item](self, items: Iterable[Item]) -> Iterator[Item]:
        """Yield a snapshot of ``items``. An item may be stale by the time it is yielded."""
        slice_end = time.perf_counter() + TIME_SLICE_SECONDS
        for item in list(items):
            yield item
            if time.perf_counter() > slice_end:
                self._yield_control()
                slice_end = time.perf_counter() + TIME_SLICE_SECONDS


class SharedSliceIterator:
    """Like CooperativeIterator, with a shorter time slice that is shared by the many short loops of one job."""

    def __init__(self, yield_control: Callable[[], object]) -> None:
        self._yield_control = yield_control
        self._slice_end = 0.0

    def __call__[Item](self, items: Iterable[Item]) -> Iterator[Item]:
        for item in list(items):
            if time.perf_counter() > self._slice_end:
                self._yield_control()
                self._slice_end = time.perf_counter() + TIME_SLICE_SECONDS / 4
            yield item
