"""The effective contents of the configuration files, and the result of the latest reload."""

from collections.abc import Callable, Container
from dataclasses import fields, replace

from obsta_app.config.changes import defer_restart_options
from obsta_app.config.options import Config
from obsta_app.config.reader import Setup
from obsta_app.networks.tables import YieldingIterator


class ConfigFiles:
    """``error`` is that of the latest reload. ``deferred_options`` names the changes that require a restart."""

    def __init__(self, setup: Setup, read: Callable[[YieldingIterator], Setup] | None = None) -> None:
        self.setup = setup
        self._read_setup = read or (lambda _: setup)
        self.error: str | None = None
        self.deferred_options: list[str] = []

    def reload_files(
        self, yield_periodically: YieldingIterator, switches: Container[int], validate: Callable[[Config], object]
    ) -> list[str]:
        """Return the names of the changed options. A ValueError, also from ``validate``, leaves all unchanged.

        ``switches`` holds the dpids of the switches that have connected, whose profile is therefore fixed.
        """
        try:
            setup = self._read_setup(yield_periodically)
            config, deferred = defer_restart_options(self.setup.config, setup.config, switches)
            validate(config)
        except ValueError as error:
            self.error = str(error)
            raise
        previous = self.setup
        self.setup = setup._replace(config=config)
        self.error = None
        self.deferred_options = deferred
        changed = {
            item.name: getattr(config, item.name) != getattr(previous.config, item.name) for item in fields(config)
        }
        changed["channels"] |= not setup.site.channels.has_same_entries(previous.site.channels)
        changed["topology"] |= (
            not changed["switches"] and replace(setup.site, channels=previous.site.channels) != previous.site
        )
        return [name for name, differs in changed.items() if differs]
