"""The forecast route. The forecast is computed only during requests, and all clients share it."""

import math
import time
from typing import Any

from obsta_app.addressing.addresses import format_dpid
from obsta_app.analysis.forecast import FailureForecast, FailureImpact, ReceiverTally
from obsta_app.api import schemas, views
from obsta_app.api.findings import format_iso_time
from obsta_app.api.route import DEFAULT_LIMIT, Handlers, route
from obsta_app.api.views import Json
from obsta_app.scheduling.cooperative import SharedSliceIterator

# The computation time per request, after which the partial result is returned.
_TIME_BUDGET_SECONDS = 2.0
# A finished forecast is cached for this multiple of its duration, so a polling page cannot keep one running.
_CACHE_FACTOR = 5
# An unfinished forecast is restarted after this long without a request.
_IDLE_TIMEOUT_SECONDS = 10.0
# The maximum number of extra yields per batch of the forecast while the controller is busy.
_MAX_YIELDS = 20


class ForecastHandlers(Handlers):
    """The handler of ``/v1/forecast``, and its cached result."""

    _forecast: FailureForecast | None = None
    _start_time = _expiry_time = -math.inf
    _is_computing = False

    @route("GET /v1/forecast", schemas.FORECAST, "switch limit offset")
    def get_forecast(self, switch: int | None = None, limit: int = DEFAULT_LIMIT, offset: int = 0) -> Json:
        """The impact of each single link or switch failure, worst first. Poll while `state` is `running`."""
        self._compute_forecast()
        forecast = self._forecast
        failures = forecast.failures if forecast else []
        matches = [failure for failure in failures if switch is None or switch in _get_switches(failure)]
        matches.sort(
            key=lambda failure: (*(-count for count in failure.severity), _get_switches(failure), failure.link or ())
        )
        return {
            "state": "done" if forecast and len(failures) == forecast.total else "running",
            "progress": len(failures) / forecast.total if forecast and forecast.total else float(bool(forecast)),
            "as_of": format_iso_time(self._epoch + self._start_time),
            **self._paginate_items("failures", matches, self._render_failure, limit, offset),
        }

    def _compute_forecast(self) -> None:
        if self._is_computing:
            self._runtime.sleep(_TIME_BUDGET_SECONDS / 4)
            return
        self._is_computing = True
        try:
            deadline = time.perf_counter() + _TIME_BUDGET_SECONDS
            if self._forecast is None or self._settings.clock() >= self._expiry_time:
                self._forecast = None
                self._start_time = self._settings.clock()
                self._forecast = FailureForecast(self._controller, SharedSliceIterator(self._yield_until_idle))
            if not self._forecast.is_done:
                self._advance_forecast(self._forecast, deadline)
        finally:
            self._is_computing = False

    def _advance_forecast(self, forecast: FailureForecast, deadline: float) -> None:
        while not forecast.is_done and time.perf_counter() < deadline:
            forecast.evaluate_next_failure()
        now = self._settings.clock()
        self._expiry_time = now + (
            _CACHE_FACTOR * (now - self._start_time) if forecast.is_done else _IDLE_TIMEOUT_SECONDS
        )

    def _yield_until_idle(self) -> None:
        """Yield once, and up to ``_MAX_YIELDS`` more times while the controller is busy."""
        self._runtime.yield_control()
        for _ in range(_MAX_YIELDS):
            if not self._controller.is_busy:
                break
            self._runtime.yield_control()

    def _render_failure(self, failure: FailureImpact) -> Json:
        link = failure.link
        return {
            "switch": None if failure.switch is None else format_dpid(failure.switch),
            "link": link and {"a": views.render_port(link.src_port), "b": views.render_port(link.dst_port)},
            **self._render_receivers("dark", failure.disconnected),
            **self._render_receivers("waiting", failure.waiting),
            "waiting_because": [
                {"state": state, "viewers": receiver_count}
                for state, receiver_count in failure.unprotected.most_common()
            ],
            "protected_total": failure.protected,
            "overloads": list(map(views.render_overload, failure.overloads)),
        }

    def _render_receivers(self, name: str, receivers: ReceiverTally) -> dict[str, Any]:
        documents = [views.render_affected_receiver(self._controller, *affected) for affected in receivers.listed]
        return {name: documents, f"{name}_total": receivers.total}


def _get_switches(failure: FailureImpact) -> tuple[int, ...]:
    return tuple(end.switch for end in failure.link) if failure.link else (failure.switch or 0,)
