"""What a screen's preparation has to say, for the summary and the verdict."""

import warnings
from dataclasses import dataclass, field


@dataclass
class Remarks:
    notes: list[str] = field(default_factory=list)
    grave: list[str] = field(default_factory=list)
    """The warnings that turn the verdict red. Any other makes it amber."""

    def note(self, text: str) -> None:
        self.notes.append(text)

    def warn(self, text: str, is_grave: bool = False) -> None:
        """Its first sentence goes into the verdict."""
        self.grave += [text] * is_grave
        warnings.warn(text, stacklevel=3)
