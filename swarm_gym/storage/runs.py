"""Where a run writes, so that runs do not collide and no earlier result is lost.

A run locks the names that it will write. If earlier results have those names, it works in a folder
beside them, and its files take their place only when it has ended well.
"""

import itertools
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import TypeAlias

from swarm_gym.common.notes import log

PathLike: TypeAlias = str | os.PathLike[str]

_claimed = ContextVar("claimed", default=frozenset[str]())


@contextmanager
def claim_folder(
    folder: PathLike,
    names: Sequence[str],
    *,
    force: bool = False,
    resume: bool = False,
    refuse: bool = False,
) -> Iterator[Path]:
    """Hold `names` in `folder` for the length of a run, and yield the folder to write them in.

    Earlier results end up in `replaced-N`, or with `force` are deleted. With `resume` the run goes
    on from them, or from an unfinished run that was to replace them. `refuse` insists on one of the
    two. A claim inside a claim on the same names does nothing.
    """
    folder = Path(folder)
    if _claimed.get() >= _keys(folder, names):
        yield folder
        return
    beside = unfinished(folder / names[0])
    with ExitStack() as stack:
        for name in names:
            stack.enter_context(locked(folder / name))
        earlier = [path for name in names if os.path.lexists(path := folder / name)]
        if refuse and earlier and not (force or resume):
            raise ValueError(
                f"{earlier[0]} exists. Pass --resume or --force "
                "(in Python, resume=True or force=True), or write elsewhere."
            )
        if beside.exists() and not resume:
            set_aside(folder, [beside])
        work = beside if beside.exists() or (earlier and not resume) else folder
        stack.enter_context(_made(work))
        stack.callback(_claimed.reset, _claimed.set(_claimed.get() | _keys(work, names)))
        yield work
        if work != folder:
            aside = set_aside(folder, earlier, quietly=force)
            for path in list(work.iterdir()):
                path.replace(folder / path.name)
            work.rmdir()
            if force:
                shutil.rmtree(aside)


@contextmanager
def claim_file(
    path: PathLike, *, force: bool = False, resume: bool = False, refuse: bool = False
) -> Iterator[Path]:
    """The same for one file. It yields the path to write."""
    path = Path(path)
    if path.is_dir():
        raise ValueError(f"Cannot write {path}: it is a folder.")
    with claim_folder(path.parent, [path.name], force=force, resume=resume, refuse=refuse) as work:
        yield work / path.name


@contextmanager
def new_folder(stem: Path) -> Iterator[Path]:
    """Make the first free `stem-N`, which no other run can get. It goes again if left empty."""
    with _made(stem.parent):
        folder = _make_numbered(stem)
        try:
            yield folder
        finally:
            with suppress(OSError):
                folder.rmdir()


@contextmanager
def locked(path: Path, wait_seconds: float = 1) -> Iterator[None]:
    """The operating system's lock, which ends with its process however that ends."""
    from filelock import FileLock, Timeout  # It is slow to import.

    marker = path.absolute().with_name(f".{path.name}.run-lock")
    # Other users of the folder must be able to test the lock. A soft lock would outlive a kill.
    lock = FileLock(marker, wait_seconds, mode=0o666, fallback_to_soft=False)
    with _made(path.parent):
        try:
            lock.acquire()
        except Timeout:
            raise ValueError(
                f"{path} is in use by another run. Wait for it to end, or write elsewhere."
            ) from None
        except (OSError, NotImplementedError) as error:
            raise ValueError(
                f"Cannot lock {path}: {error}. "
                "Write to a folder of your own, on a file system that has locks."
            ) from error
        try:
            yield
        finally:
            # Removed while still held, lest it be the next run's. On Windows, release removes it.
            with suppress(OSError):
                marker.unlink()
            lock.release()


def unfinished(path: Path) -> Path:
    """Where a run works whose first name is that of an earlier result."""
    return path.with_name(f"{path.name}.unfinished")


def _keys(folder: Path, names: Sequence[str]) -> frozenset[str]:
    return frozenset(os.path.join(os.path.realpath(folder), name) for name in names)


@contextmanager
def _made(folder: Path) -> Iterator[None]:
    """Make a folder, and afterwards remove those that are both new and empty."""
    missing = [each for each in (folder, *folder.parents) if not os.path.lexists(each)]
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except FileExistsError as error:
        cause = f"{error.filename} is a file, or a link that leads nowhere"
        raise ValueError(f"Cannot write in {folder}: {cause}.") from error
    except OSError as error:
        raise ValueError(f"Cannot write in {folder}: {error.strerror}.") from error
    try:
        yield
    finally:
        for each in missing:
            with suppress(OSError):
                each.rmdir()


def _make_numbered(stem: Path) -> Path:
    for number in itertools.count(1):
        folder = stem.with_name(f"{stem.name}-{number}")
        with suppress(FileExistsError):
            folder.mkdir()
            break
    return folder


def set_aside(folder: Path, paths: Sequence[Path], quietly: bool = False) -> Path:
    """Move them into a new `replaced-N`, which is returned."""
    aside = _make_numbered(folder / "replaced")
    for path in paths:
        if path.is_symlink():  # A relative link would lead nowhere from its new place.
            (aside / path.name).symlink_to(os.path.realpath(path))
            path.unlink()
        else:
            path.replace(aside / path.name)
    if not quietly:
        log.warning("Moved the earlier %s to %s.", ", ".join(path.name for path in paths), aside)
    return aside
