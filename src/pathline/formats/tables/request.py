"""Holds what is asked of a table, and words a refusal."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from pathline.errors import PathlineError

LONGEST_QUOTE = 40  # characters of a cell or a name that a message repeats


@dataclass(frozen=True)
class Request:
    """The columns that the caller needs, and the user's answers to what a file leaves open."""

    name: str
    need: tuple[str, ...] | None
    is_file: bool = True
    columns: Mapping[str, str] = field(default_factory=dict)
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    fps: float | None = None
    skip_bad_rows: bool = False

    def refusal(self, cause: str) -> PathlineError:
        """Make an error that names the file."""
        return PathlineError(f"{self.name}: {cause}.")

    def doubt(self, cause: str, cure: str, option: str, keyword: str) -> PathlineError:
        """Make an error that also names the option, or in Python the keyword, that settles it."""
        if self.is_file:
            return self.refusal(f"{cause}; {cure} with `pathline convert FILE -o clean.csv {option}`")
        return self.refusal(f"{cause}; {cure} with `pathline.read_table(table, {keyword})`")


def quoted(value: object) -> str:
    """Quote a cell or a name, short and on one line."""
    text = str(value)
    return repr(text if len(text) <= LONGEST_QUOTE else text[:LONGEST_QUOTE] + "...")
