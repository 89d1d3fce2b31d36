"""What is raised for a goal that is refused."""


class GoalError(ValueError):
    """A goal that cannot be read, or that does not fit the case."""


def goal_error(source: str, text: str, cause: str) -> GoalError:
    """The one form of every message about a goal: where, what and why."""
    shown = repr(text if len(text) <= 100 else text[:97] + "...")
    return GoalError(f"{source} ({shown}): {cause}" if source else f"{shown}: {cause}")
