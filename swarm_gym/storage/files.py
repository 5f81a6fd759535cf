"""Reading and writing files. Writes are atomic, and what is read comes in today's format."""

import io
import json
import os
import re
import tomllib
import uuid
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from swarm_gym._version import __version__
from swarm_gym.common.checks import Array
from swarm_gym.common.notes import legible
from swarm_gym.storage.migrations import FORMATS, upgraded
from swarm_gym.storage.runs import PathLike as PathLike
from swarm_gym.storage.runs import claim_file

# Of a file, and of all that an archive unpacks to.
_MOST_BYTES = 2**30
_TOO_LARGE = "over the limit of 1 GiB. Save what is needed by itself."
_NOT_ARRAYS = "cut off, damaged, or not NumPy arrays of plain numbers."
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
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
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def write_bytes(path: PathLike, content: bytes) -> None:
    with replacing(path) as draft:
        draft.write_bytes(content)


def write_text(path: PathLike, text: str) -> None:
    write_bytes(path, legible(text).encode())


def write_json(path: PathLike, data: Any) -> None:
    write_text(path, json.dumps(data, indent=1, allow_nan=False) + "\n")


def write_archive(path: PathLike, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """An .npz with a JSON header. A file at a `path` that is not yet claimed is moved aside."""
    with claim_file(path) as target, replacing(target) as draft, draft.open("wb") as stream:
        np.savez_compressed(stream, header=json.dumps(header, allow_nan=False), **arrays)


def read_bytes(path: PathLike) -> bytes:
    try:
        if Path(path).stat().st_size > _MOST_BYTES:
            raise ValueError(f"{path}: {_TOO_LARGE}")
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


def stamp(kind: str) -> dict[str, Any]:
    return {"kind": kind, "format": FORMATS[kind], "swarm_gym": __version__}


def read_text(path: PathLike) -> str:
    """A user's text file, in whatever encoding it was saved. Every line ends in a line feed."""
    import charset_normalizer

    readings = charset_normalizer.from_bytes(read_bytes(path), cp_isolation=_ENCODINGS, threshold=2)
    # They come likeliest first, by a measure that takes a lone θ in UTF-8 for two other letters.
    found = min(readings, key=lambda reading: reading.encoding != "utf_8", default=None)
    if found is None:
        raise ValueError(f"{path}: not text. Save it as UTF-8.")
    return io.StringIO(str(found), newline=None).read()


def read_toml(path: PathLike) -> dict[str, Any]:
    text = read_text(path)
    with blaming(path):
        if not text.strip():
            raise ValueError("the file is empty.")
        if _DEEP_KEY.search(text):
            raise RecursionError
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            raise ValueError(f"not valid TOML: {error}.") from error


def read_json(path: PathLike, kind: str) -> dict[str, Any]:
    """A JSON file with the `stamp` of `kind`."""
    content = read_bytes(path)
    with blaming(path):
        with refusing_damage("cut off, damaged, or not JSON."):
            data = json.loads(content)
        return upgraded(kind, _stamped(data, kind))


def read_arrays(path: PathLike) -> dict[str, Array]:
    """Those of an .npz, or the one of an .npy under the name "". Nothing is unpickled."""
    content = read_bytes(path)
    with blaming(path):
        if content.startswith(np.lib.format.MAGIC_PREFIX):
            return {"": _array(content)}
        with refusing_damage(_NOT_ARRAYS):
            archive = zipfile.ZipFile(io.BytesIO(content))
            members = archive.infolist()
            # A damaged directory can swallow its last entries, and zipfile does not count them.
            count_at = content.rindex(b"PK\x05\x06") + 10
            if int.from_bytes(content[count_at : count_at + 2], "little") != len(members):
                raise ValueError("Members are missing.")
        if sum(member.file_size for member in members) > _MOST_BYTES:
            raise ValueError(f"unpacked, it is {_TOO_LARGE}")
        with refusing_damage(_NOT_ARRAYS):
            return {m.filename.removesuffix(".npy"): _array(archive.read(m)) for m in members}


def read_archive(path: PathLike, *kinds: str) -> tuple[dict[str, Any], dict[str, Array]]:
    """The header and the arrays that `write_archive` was given, if it is of one of these kinds."""
    arrays = read_arrays(path)
    with blaming(path):
        with refusing_damage("cut off, damaged, or not a swarm-gym file."):
            header = json.loads(str(arrays.pop("header")))
        return upgraded(_stamped(header, *kinds)["kind"], header, arrays), arrays


def _array(content: bytes) -> Array:
    with refusing_damage(_NOT_ARRAYS), warnings.catch_warnings(action="ignore"):
        return np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)


def _stamped(content: Any, *kinds: str) -> dict[str, Any]:
    found = content.get("kind") if isinstance(content, dict) else None
    if found not in kinds:
        instead = f", but a {found}" if str(found) in FORMATS else ""
        raise ValueError(f"not a swarm-gym {' or '.join(kinds)} file{instead}.")
    return content
