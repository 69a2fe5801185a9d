"""The one exception that a user's mistake raises."""


class PathlineError(Exception):
    """Bad input or a bad option. The message is one line: the file, the cause and the cure."""
