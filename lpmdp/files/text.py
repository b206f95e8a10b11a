"""Read text as people save it, and write files so that a failure loses nothing."""

import codecs
import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from lpmdp.errors import InputError

PathLike = str | os.PathLike[str]


def wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, by its mark or its zero bytes."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if head[:200].count(0) > len(head[:200]) // 3:
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return None


def encoding_of(path: Path) -> str:
    """UTF-16 or UTF-32, else UTF-8 if valid, else Windows-1252."""
    with path.open("rb") as file:
        head = file.read(1 << 16)
        if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"%PDF")):
            raise InputError("This is a workbook, archive or PDF, not text. Save it as CSV, TOML or JSON.")
        if wide := wide_encoding(head):
            return wide
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while head:
                decoder.decode(head)
                head = file.read(1 << 20)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            return "cp1252"
    return "utf-8-sig"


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
        yield encoding_of(path)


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
