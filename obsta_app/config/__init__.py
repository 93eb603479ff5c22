"""Option definitions and configuration file parsing."""

from obsta_app.config.options import Config, PortConfig, SwitchConfig

__all__ = ["Config", "PortConfig", "SwitchConfig"]
