"""Read text as people save it, and write files so that a failure loses nothing."""

import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from math import inf
from pathlib import Path

from lpmdp.errors import InputError

PathLike = str | os.PathLike[str]


ENCODINGS = ["utf_8", "cp1252", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
"""Those that spreadsheets and editors save. Among more, a short table would not be enough to choose by."""


def encoding_of(content: bytes) -> str | None:
    """None if it is not text."""
    from charset_normalizer import from_bytes

    matches = from_bytes(content, cp_isolation=ENCODINGS, threshold=inf, preemptive_behaviour=False)
    # The library ranks by how usual the text looks, and may rank valid UTF-8 with a rare symbol second.
    best = min(matches, key=lambda match: match.encoding != "utf_8" or 0 in content[:200], default=None)
    return None if best is None else best.encoding.replace("utf_8", "utf_8_sig")


def head_of(path: Path) -> bytes:
    """A file's first bytes, or none if it cannot be read."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(1 << 16)
    return b""


@contextmanager
def reading(path: Path, limit: int) -> Iterator[str]:
    """Check a text file's size and yield its encoding. Any error in reading it is given the file's name."""
    with checked(path, limit):
        if head_of(path).startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"%PDF")):
            raise InputError("This is a workbook, archive or PDF, not text. Save it as CSV, TOML or JSON.")
        if (encoding := encoding_of(path.read_bytes())) is None:
            raise UnicodeError
        yield encoding


@contextmanager
def checked(path: Path, limit: int) -> Iterator[None]:
    """Check a file's size, and give its name to any error in reading it."""
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            raise InputError("This is not a file. Give the path of one.")
        if (size := path.stat().st_size) > limit:
            raise InputError(f"The file has {size:,} bytes; the limit for its kind is {limit:,}.")
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    except UnicodeError:
        raise InputError(f"{path}: is not text in a known encoding. Save it as UTF-8.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def require_writable(path: PathLike) -> None:
    """Fail before a long computation, not after it."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{target} is a folder. Give the name of a file.")
    if not target.parent.is_dir():
        raise InputError(
            f"Cannot write {target}: the folder {target.parent} does not exist. Create it first."
        )
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"Cannot write {target}: its folder is not writable. Choose another place.")


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path that takes the place of `path` once the block has succeeded."""
    require_writable(path)
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"{path} is not a regular file. Give the name of one.")
    temporary = target.with_name(f".{secrets.token_hex(6)}.part{target.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            temporary.chmod(stat.S_IMODE(target.stat().st_mode))
        temporary.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="\n")


def make_folder(path: PathLike) -> Path:
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot create the folder {path}: {error.strerror}. Choose another place."
        ) from None
    return Path(path)
