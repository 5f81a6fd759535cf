"""What the package tells its user along the way."""

import logging

log = logging.getLogger("swarm_gym")


def legible(text: str) -> str:
    """With any byte of a file's name that is not UTF-8 written out, so that it can be drawn."""
    return text.encode(errors="surrogateescape").decode(errors="backslashreplace")
