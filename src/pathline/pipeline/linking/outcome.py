"""What the user is told of a run of the linker."""

from dataclasses import dataclass
from typing import Any

from pathline.feedback import log
from pathline.pipeline.linking.model import MotionModel


@dataclass(frozen=True)
class Outcome:
    """The model that was used, and what was noticed on the way."""

    model: MotionModel | None  # None if there was no motion to learn
    warnings: tuple[str, ...] = ()

    def settings(self) -> dict[str, Any]:
        """For `attrs["pathline"]`."""
        return (self.model.summary() if self.model else {}) | {"warnings": list(self.warnings)}

    def announce(self) -> None:
        """Log the summary and the warnings."""
        if self.model:
            log.info(self.model)
        for warning in self.warnings:
            log.warning(warning)
