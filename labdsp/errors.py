"""The failures that labdsp expects. Each message names the cause and what to try."""


class LabdspError(Exception):
    """Base of every expected failure."""


class SettingsError(LabdspError, ValueError):
    """A setting or an argument is unknown, out of range or at odds with another."""


class FileError(LabdspError):
    """A file cannot be read as what it should be, or cannot be written."""


class DecodeError(LabdspError):
    """A record gives no figure that can be trusted."""
