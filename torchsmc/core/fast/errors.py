"""Why a sweep cannot take the compiled path."""


class Untraceable(Exception):
    """The step cannot become a fixed program. The message completes "… because"."""


class StepFailed(Exception):
    """A compiled step stopped, say on an index out of range. The eager path says why."""
