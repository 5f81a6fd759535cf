"""NumPy's .npy and .npz files, read without pickle, and without unpacking what is not needed."""

import io
import json
import math
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from swarm_gym.common.checks import Array, finite_array
from swarm_gym.storage.claims import held_claim
from swarm_gym.storage.files import PathLike, blaming, read_bytes, refusing_damage, replacing
from swarm_gym.storage.runs import claim_file

_DAMAGED = "cut off, damaged, or not a NumPy file."
_MAX_MEMBERS = 10_000
# Arrays of unknown shape may unpack to this many bytes together, plus so many times the file's.
_SPARE_BYTES = 2**25
_EXPANSION = 50


class Outline(NamedTuple):
    """What the header of an array says of it."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self.size * self.dtype.itemsize


def _outline(stream: IO[bytes], length: int) -> Outline:
    npy = np.lib.format
    # NumPy reads as long a header as the file asks for, so it is given no more than any needs.
    start = io.BytesIO(stream.read(2**16))
    first_version = npy.read_magic(start) == (1, 0)
    with warnings.catch_warnings(action="ignore"):
        shape, _, dtype = (
            npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
        )(start)
    outline = Outline(shape, dtype)
    if not (dtype.hasobject or start.tell() + outline.nbytes == length):
        raise ValueError("The header does not fit the length.")
    return outline


def read_array(content: bytes) -> Array:
    """The content of an .npy."""
    with refusing_damage("cut off, damaged, or not an array of plain numbers."):
        _outline(io.BytesIO(content), len(content))
        return np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)


class Archive(Mapping[str, Array]):
    """The arrays of an .npz. Each is unpacked only when it is asked for."""

    def __init__(self, content: bytes) -> None:
        self._allowance = _SPARE_BYTES + _EXPANSION * len(content)
        self.outlines: dict[str, Outline] = {}
        with refusing_damage(_DAMAGED):
            self._zip = zipfile.ZipFile(io.BytesIO(content))
            members = self._zip.infolist()
            # A damaged directory can swallow its last entries, and zipfile does not count them.
            count_at = content.rindex(b"PK\x05\x06") + 10
            if int.from_bytes(content[count_at : count_at + 2], "little") != min(
                len(members), 0xFFFF
            ):
                raise ValueError("Members are missing.")
        if len(members) > _MAX_MEMBERS:
            raise ValueError(f"it holds over {_MAX_MEMBERS:,} arrays, which is the limit.")
        for member in members:
            with refusing_damage(_DAMAGED), self._zip.open(member) as stream:
                if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    raise ValueError("Other methods unpack without a limit.")
                if member.filename.endswith(".npy"):
                    self.outlines[member.filename[:-4]] = _outline(stream, member.file_size)

    def __iter__(self) -> Iterator[str]:
        return iter(self.outlines)

    def __len__(self) -> int:
        return len(self.outlines)

    def __contains__(self, name: object) -> bool:
        return name in self.outlines

    def __getitem__(self, name: str) -> Array:
        size = self.outlines[name].nbytes
        if size > self._allowance:
            raise ValueError(
                f"{name!r} would unpack to {size / 2**20:,.0f} MiB, which is past the limit for a "
                "file of this size."
            )
        self._allowance -= size
        return self._unpacked(name)

    def numbers(self, name: str, shape: tuple[int, ...]) -> Array:
        """Finite numbers in a known shape, which is checked before they are unpacked."""
        outline = self.outlines[name]
        if outline.shape != shape:
            raise ValueError(f"{name} must have shape {shape}, got {outline.shape}.")
        if outline.dtype.kind not in "fiu":
            raise ValueError(f"{name} must hold real numbers, got dtype {outline.dtype}.")
        return finite_array(name, self._unpacked(name))

    def _unpacked(self, name: str) -> Array:
        if self.outlines[name].dtype.hasobject:
            raise ValueError(f"{name!r} holds Python objects, and not plain numbers.")
        with refusing_damage(_DAMAGED), self._zip.open(f"{name}.npy") as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)


def write_archive(path: PathLike, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Write an .npz of plain arrays with a JSON header. A file already there is moved aside."""
    held = nullcontext(path) if held_claim(Path(path)) else claim_file(path)
    with held as target, replacing(target) as draft, draft.open("wb") as stream:
        np.savez_compressed(stream, header=json.dumps(header, allow_nan=False), **arrays)


def read_archive(path: PathLike) -> tuple[Any, Archive]:
    """The header that `write_archive` was given, and the arrays."""
    content = read_bytes(path)
    with blaming(path):
        archive = Archive(content)
        text = archive.get("header")
        with refusing_damage("cut off, damaged, or not a swarm-gym file."):
            del archive.outlines["header"]
            return json.loads(str(text)), archive
