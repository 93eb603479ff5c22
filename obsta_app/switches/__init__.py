"""The switch model: rules, messages, profiles, and each switch's table and control channel."""
