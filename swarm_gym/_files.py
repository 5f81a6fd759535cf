"""Reading and writing files: atomic writes, versioned archives, and TOML as people save it."""

import codecs
import io
import json
import os
import tomllib
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from swarm_gym._checks import Array, whole
from swarm_gym._claims import check_writable as check_writable
from swarm_gym._claims import claim, held_claim
from swarm_gym._notes import SPELL_OUT
from swarm_gym._version import __version__

PathLike: TypeAlias = str | os.PathLike[str]


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a draft that takes the place of `path` only once it is whole."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{target.stem}.{uuid.uuid4().hex[:8]}{target.suffix}")
    try:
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
        return Path(path).read_bytes()
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}.") from error


@contextmanager
def blaming(path: PathLike) -> Iterator[None]:
    """Name the file in any complaint about its content."""
    try:
        yield
    except KeyError as error:
        raise ValueError(f"{path}: {error} is missing.") from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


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
        raise ValueError(f"not a swarm-gym {kind} file" + (f", but a {found}." if found else "."))
    check_format(header.get("format"), newest)


def write_archive(path: PathLike, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Write an .npz of plain arrays with a JSON header. A file already there is moved aside."""
    with claim(Path(path)), replacing(path) as draft, draft.open("wb") as stream:
        np.savez_compressed(stream, header=json.dumps(header, allow_nan=False), **arrays)


def read_archive(path: PathLike) -> tuple[Any, dict[str, Array]]:
    content = io.BytesIO(read_bytes(path))
    try:
        with np.lib.npyio.NpzFile(content, allow_pickle=False) as archive:
            arrays = dict(archive)
        return json.loads(str(arrays.pop("header"))), arrays
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError) as error:
        raise ValueError(f"{path}: cut off, damaged, or not a swarm-gym file.") from error


def read_toml(path: PathLike) -> dict[str, Any]:
    content = read_bytes(path)
    with blaming(path):
        text = _decode(content).replace("\r\n", "\n").replace("\r", "\n")
        if not text.strip():
            raise ValueError("the file is empty.")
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
