"""All REST resources. Import ``ROUTES`` from this module, so that every handler is registered."""

from obsta_app.api.controls import ControlHandlers
from obsta_app.api.forecasts import ForecastHandlers
from obsta_app.api.listings import ListingHandlers
from obsta_app.api.route import ROUTES, RestRoute
from obsta_app.api.search import SearchHandlers

__all__ = ["ROUTES", "Resources", "RestRoute"]


class Resources(ListingHandlers, SearchHandlers, ForecastHandlers, ControlHandlers):
    """The object on which each route's handler is called."""
