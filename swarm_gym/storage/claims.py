"""Claims on the files that a run will write, so that no result is lost.

A run claims its files before it works. That checks them, and locks them against other runs. What
they held stays in place until the run first writes one of them, and is then moved aside.
"""

import itertools
import os
import shutil
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from swarm_gym.common.notes import log
from swarm_gym.storage.runs import _claimed

# Long enough for a lone save to end, so that two of those take turns.
_WAIT_SECONDS = 1.0


@dataclass
class Claim:
    folder: Path
    earlier: list[Path]
    """What must give way, if it exists, before the run writes."""
    force: bool

    def keep(self) -> None:
        """Go on from the earlier files, and write over them."""
        self.earlier = []

    def resume_from(self, checkpoint: Path) -> bool:
        """Keep the earlier files if there is a checkpoint, and otherwise say that there is none."""
        if found := checkpoint.exists():
            self.keep()
        else:
            log.warning("Nothing to resume at %s; starting afresh.", checkpoint)
        return found

    def make_room(self) -> None:
        """Move the earlier files aside together, or with `force` delete them."""
        found = [path for path in self.earlier if os.path.lexists(path)]
        self.earlier = []
        if self.force:
            for path in found:
                _delete(path)
        elif found:
            aside = _make_numbered(self.folder / "replaced")
            names = [path.relative_to(self.folder) for path in found]
            for path, name in zip(found, names, strict=True):
                _move(path, aside / name)
            log.warning("Moved the earlier %s to %s.", ", ".join(map(str, names)), aside)


# By process and thread, since neither a fork nor another thread shares a claim.
_held: dict[tuple[int, int, str], Claim] = {}


def _key(path: Path) -> tuple[int, int, str]:
    return (
        os.getpid(),
        threading.get_ident(),
        os.path.join(os.path.realpath(path.parent), path.name),
    )


def held_claim(path: Path) -> Claim | None:
    """The calling thread's claim on `path`, if it has one."""
    return _held.get(_key(path))


@contextmanager
def claim(*files: Path, also: Iterable[Path] = (), force: bool = False) -> Iterator[Claim]:
    """Hold `files`, which lie in or below the first one's folder, for the length of a run.

    `also` are files or folders that give way with them, and need no lock of their own. A file that
    this thread already holds stays under that claim, so a command and the functions that it calls
    may each claim what they write.
    """
    fresh = [path for path in (*files, *also) if held_claim(path) is None]
    fresh = [path for path in fresh if _key(path)[2] not in _claimed.get()]
    new_claim = Claim(files[0].parent, fresh, force)
    to_lock = [path for path in files if path in fresh]
    for path in to_lock:
        check_writable(path)
    with ExitStack() as stack:
        for path in to_lock:
            stack.enter_context(_locked(path))
        stack.callback(_claimed.reset, _claimed.set(_claimed.get() | {_key(p)[2] for p in fresh}))
        for key in {_key(path) for path in fresh}:
            _held[key] = new_claim
            stack.callback(_held.pop, key)
        yield held_claim(files[0]) or new_claim


@contextmanager
def new_folder(stem: Path) -> Iterator[Path]:
    """Make the first free `stem-N`, which no other run can get. It goes again if left empty."""
    check_writable(stem.parent / f"{stem.name}-0" / "results")
    with _tidying(stem.parent):
        folder = _make_numbered(stem)
        try:
            yield folder
        finally:
            with suppress(OSError):
                folder.rmdir()


def check_writable(path: str | os.PathLike[str]) -> None:
    """Fail before a long job rather than after it."""
    target = Path(path).absolute()
    if target.is_dir():
        raise ValueError(f"Cannot write {path}: it is a folder.")
    folder = next((parent for parent in target.parents if os.path.lexists(parent)), target.parent)
    if folder.is_symlink() and not folder.exists():
        link = os.readlink(folder)
        raise ValueError(f"Cannot write {path}: {folder} links to {link}, which does not exist.")
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise ValueError(f"Cannot write {path}: {folder} is not a writable folder.")


def _make_numbered(stem: Path) -> Path:
    for number in itertools.count(1):
        folder = stem.with_name(f"{stem.name}-{number}")
        with suppress(FileExistsError):
            folder.mkdir(parents=True)
            break
    return folder


def _delete(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink()


def _move(path: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    if path.is_symlink():  # A relative link would lead nowhere from its new place.
        target.symlink_to(os.path.realpath(path))
        path.unlink()
    else:
        shutil.move(path, target)


@contextmanager
def _tidying(folder: Path) -> Iterator[None]:
    """Afterwards, remove `folder` and those above it that are both new and empty."""
    missing = [each for each in (folder, *folder.parents) if not each.exists()]
    try:
        yield
    finally:
        for each in missing:
            with suppress(OSError):
                each.rmdir()


def _allow_open_files(count: int) -> None:
    """Each lock is an open file, and a thousand seeds would use up the usual allowance."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < count:
            with suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (count, hard))


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """The operating system's lock, which ends with its process however that ends."""
    from filelock import FileLock, Timeout

    marker = path.absolute().with_name(f".{path.name}.run-lock")
    # Other users of the folder must be able to test the lock. A soft lock would outlive a kill.
    lock = FileLock(marker, _WAIT_SECONDS, mode=0o666, fallback_to_soft=False)
    _allow_open_files(len(_held) + 256)
    with _tidying(marker.parent):
        try:
            marker.parent.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except Timeout:
            raise ValueError(
                f"{path} is in use by another run. Wait for it to end, or write elsewhere."
            ) from None
        except (OSError, NotImplementedError) as error:
            # Some clusters' file systems have no locks, and that must not stop the work.
            if not os.path.exists(marker):
                raise ValueError(f"Cannot write {path}: {error}") from error
            if isinstance(error, PermissionError):
                raise ValueError(
                    f"{path} is in use by another user's run. If that has ended, delete {marker}."
                ) from None
            log.warning("Cannot lock %s (%s), so start no other run on it.", path, error)
        try:
            yield
        finally:
            # Removed while still held, lest it be the next run's. On Windows, release removes it.
            with suppress(OSError):
                marker.unlink()
            lock.release()
