"""Why a sweep cannot take the compiled path."""


class Untraceable(Exception):
    """The step cannot become a fixed program. The message completes "… because"."""


class ChangesAttributes(Untraceable):
    """A trial step changed what the modules hold."""

    def __init__(self) -> None:
        super().__init__("a step changes an attribute of its modules, or a variable outside them")


class StepFailed(Exception):
    """A compiled step stopped, say on an index out of range. The eager path says why."""
