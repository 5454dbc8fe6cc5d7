"""The ways that input can be wrong."""


class InputError(ValueError):
    """A file, setting or flag cannot be used. The message is one line: the place, the cause, the cure.

    Examples
    --------
    >>> pfstream.read_log({"t": [0, 1], "value": [0.5]})
    Traceback (most recent call last):
    pfstream.errors.InputError: table: t has 2 rows and value has 1; give columns of one length
    """


class SampleRefused(ValueError):
    """One sample is set aside; the stream goes on.

    `reason` is one of a few fixed words, fit for a metric's label; the message is for a person.

    Examples
    --------
    >>> tracker = pfstream.Tracker(pfstream.load_model("linear"))
    >>> try:
    ...     tracker.step({"t": 0, "value": "broken"})
    ... except pfstream.SampleRefused as refusal:
    ...     print(refusal.reason, "-", refusal)
    malformed - value is not a number: 'broken'
    """

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.reason = reason


class DamagedCheckpoint(ValueError):
    """A checkpoint is corrupt, or is from a later release. Nothing of it has been loaded."""


class ChangedModel(Exception):
    """A checkpoint is whole, but it was written for another model or seed."""


class ChangedUnits(ChangedModel):
    """The tracker has only had misread samples, and new settings would read them."""
