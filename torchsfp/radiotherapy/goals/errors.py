"""What is raised for a goal that is refused."""


class GoalError(ValueError):
    """A goal that cannot be read, or that does not fit the case.

    Examples:
        >>> import torchsfp.radiotherapy as rt
        >>> try:
        ...     rt.parse_goals("PTV: D95% >= fifty")
        ... except rt.GoalError as error:
        ...     print(isinstance(error, ValueError))
        True
    """


class MissingStructure(GoalError):
    """A goal whose structure the case lacks, or has no voxel of."""


class TooSmall(GoalError):
    """A goal whose metric does not exist, since its volume is larger than its region."""


class NeverMet(GoalError):
    """A goal on a volume that no dose can meet in a region of this size."""


def goal_error(source: str, text: str, cause: str, kind: type[GoalError] = GoalError) -> GoalError:
    return kind(_message(source, text, cause))


def remark(source: str, text: str, cause: str) -> str:
    """A sentence for the notes and the warnings."""
    return f"{_message(source, text, cause)}."


def _message(source: str, text: str, cause: str) -> str:
    """The one form of every message about a goal: where, what and why."""
    shown = repr(text if len(text) <= 100 else text[:97] + "...")
    return f"{source} ({shown}): {cause}" if source else f"{shown}: {cause}"
