"""What the package tells its user along the way, in words that any stream can carry."""

import codecs
import logging
import sys
import unicodedata
import warnings
from pathlib import Path
from typing import Any

log = logging.getLogger("swarm_gym")

# An `errors=` handler for encoders: it spells out what they lack, and so never fails.
SPELL_OUT = "swarm_gym.spell_out"
_SPELLINGS = {"≤": "<=", "≥": ">=", "×": "x", "−": "-", "…": "...", "±": "+/-"}


def _spelled(character: str) -> str:
    # Python holds a file name's undecodable byte in this range.
    if "\udc80" <= character <= "\udcff":
        return f"\\x{ord(character) - 0xDC00:x}"
    if (name := unicodedata.name(character, "")).startswith("GREEK SMALL LETTER "):
        return name.removeprefix("GREEK SMALL LETTER ").lower().replace("lamda", "lambda")
    return _SPELLINGS.get(character) or character.encode("ascii", "backslashreplace").decode()


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_spelled, error.object[error.start : error.end])), error.end


codecs.register_error(SPELL_OUT, _spell_out)


def legible(text: str, encoding: str = "utf-8") -> str:
    """`text`, with whatever `encoding` lacks spelled out."""
    return text.encode(encoding, SPELL_OUT).decode(encoding)


def show_warning_plainly(
    message: Warning | str, category: type[Warning], filename: str, lineno: int, *_: Any, **__: Any
) -> None:
    """A `warnings.showwarning`: one line, unless it points at a fault in someone else's code."""
    if issubclass(category, UserWarning) or Path(filename).is_relative_to(
        Path(__file__).parents[1]
    ):
        print("Warning:", *str(message).split(), file=sys.stderr, flush=True)
    else:
        sys.stderr.write(warnings.formatwarning(message, category, filename, lineno))


class IntervalWarning(UserWarning):
    """There are too few episodes for a 95% interval to cover that often."""
