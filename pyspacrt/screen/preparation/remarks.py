"""The notes and warnings that a screen's preparation gathers, for the summary and the verdict."""

import warnings
from dataclasses import dataclass, field


@dataclass
class Remarks:
    notes: list[str] = field(default_factory=list)
    """Lines for the summary."""
    grave: list[str] = field(default_factory=list)
    """The warnings that turn the verdict red. Any other makes it amber."""

    def note(self, text: str) -> None:
        self.notes.append(text)

    def warn(self, text: str, is_grave: bool = False) -> None:
        """Give a warning. Its first sentence goes into the verdict."""
        if is_grave:
            self.grave.append(text)
        warnings.warn(text, stacklevel=3)
