"""The kinds of `DecodeError` that the driver of the receivers treats differently."""

from labdsp.errors import DecodeError


class NoSignalError(DecodeError):
    """The signal was not found in this part of the record. Other parts may hold it."""


class TooShortError(NoSignalError):
    """This part of the record holds too little of the signal."""


class UnsteadyError(DecodeError):
    """The channel changes within this part of the record. A shorter part may do."""


class WrongPayloadError(DecodeError):
    """The frame was found, but it carries other data than the transmit file's."""


class UnusableError(DecodeError):
    """The record or its description is at fault in a way that no search can mend."""


class DoubtError(DecodeError):
    """The check against the record found something that a diagnosis of the bench may explain."""
