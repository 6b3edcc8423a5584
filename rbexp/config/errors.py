"""The error of a configuration."""


class ConfigError(ValueError):
    """A mistake in the configuration. The message says where, which key and why."""
