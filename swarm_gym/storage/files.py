"""Reading and writing files: atomic writes, versions, and TOML as people save it."""

import codecs
import json
import os
import re
import tomllib
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeAlias

from swarm_gym._version import __version__
from swarm_gym.common.checks import whole
from swarm_gym.common.notes import SPELL_OUT
from swarm_gym.storage.claims import check_writable as check_writable
from swarm_gym.storage.claims import held_claim

PathLike: TypeAlias = str | os.PathLike[str]

_LARGEST_FILE = 2**30
# tomllib's time and memory grow with the square of a dotted key's length.
_DEEP_KEY = re.compile(r"""^[ \t\[]*+(?:[\w"' \t-]++\.){100}""", re.MULTILINE)


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """The system's errors in writing, such as a full disk, name no file by themselves."""
    try:
        yield
    except OSError as error:
        if error.errno and error.filename is None:
            error.filename = os.fspath(path)
        raise


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a draft that takes the place of `path` only once it is whole."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{target.stem}.{uuid.uuid4().hex[:8]}{target.suffix}")
    try:
        with naming(target):
            yield draft
            with draft.open("rb+") as stream:
                os.fsync(stream.fileno())
        if held := held_claim(target):
            held.make_room()
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def write_bytes(path: PathLike, content: bytes) -> None:
    with replacing(path) as draft:
        draft.write_bytes(content)


def write_text(path: PathLike, text: str) -> None:
    write_bytes(path, text.encode("utf-8", SPELL_OUT))


def write_json(path: PathLike, data: Any) -> None:
    write_text(path, json.dumps(data, indent=1, allow_nan=False) + "\n")


def read_bytes(path: PathLike) -> bytes:
    try:
        if Path(path).stat().st_size > _LARGEST_FILE:
            raise ValueError(f"{path}: over the limit of 1 GiB. Save what is needed by itself.")
        return Path(path).read_bytes()
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}.") from error


def zip_members(path: PathLike) -> list[str]:
    """None are listed for a file that is missing, damaged or no zip."""
    with suppress(ValueError), refusing_damage(""), zipfile.ZipFile(path) as archive:
        return archive.namelist()
    return []


@contextmanager
def blaming(path: PathLike) -> Iterator[None]:
    """Name the file in any complaint about its content."""
    try:
        yield
    except KeyError as error:
        raise ValueError(f"{path}: {error} is missing.") from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    except RecursionError:
        raise ValueError(f"{path}: its lists or tables are nested too deeply.") from None


@contextmanager
def refusing_damage(cause: str) -> Iterator[None]:
    """Around another library's reader, which may raise anything at all on a damaged file."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise ValueError(f"it needs a module that it was saved with: {error}.") from error
    except Exception as error:
        raise ValueError(cause) from error


def stamp(kind: str, version: int) -> dict[str, Any]:
    return {"kind": kind, "format": version, "swarm_gym": __version__}


def check_format(found: Any, newest: int) -> None:
    if whole("format", found) > newest:
        raise ValueError(
            f"format {found!r} is not one that swarm-gym {__version__} reads (up to {newest}). "
            "If a later release wrote the file, upgrade."
        )


def check_stamp(header: Any, kind: str, newest: int) -> None:
    found = header.get("kind") if isinstance(header, dict) else None
    if found != kind:
        raise ValueError(
            f"not a swarm-gym {kind} file"
            + (f", but a {found}." if str(found).isalpha() and found else ".")
        )
    check_format(header.get("format"), newest)


def read_toml(path: PathLike) -> dict[str, Any]:
    content = read_bytes(path)
    with blaming(path):
        text = _decode(content).replace("\r\n", "\n").replace("\r", "\n")
        if not text.strip():
            raise ValueError("the file is empty.")
        if _DEEP_KEY.search(text):
            raise RecursionError
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            raise ValueError(f"not valid TOML: {error}.") from error


def _decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in content[:2]:  # TOML opens with an ASCII character, so this is unmarked UTF-16
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8"
    try:
        return content.decode(encoding).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not {encoding} text. Save the file as UTF-8.") from error
