"""The version of staqr."""

__version__ = "0.1.0"
