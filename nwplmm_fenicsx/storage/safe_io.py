"""Writes files atomically, reads and writes JSON with a checksum, and explains what goes wrong.

A file is written under a temporary name and then renamed, so it appears whole or not at all.
Nothing in this module communicates.
"""

import errno
import hashlib
import json
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from nwplmm_fenicsx.errors import StorageError

# A file is marked with the oldest format that can hold it, so that older releases can read it.
FIRST_FORMAT, NEWEST_FORMAT = 1, 3
# A "remedy" is the end of an error message, which tells the user what to do.
START_AGAIN = "solve again without --resume, which keeps the old files under previous/"


def damaged(path: Path, why: str, remedy: str = START_AGAIN) -> StorageError:
    return StorageError(f"{path} is damaged: {why}. Restore it from a copy, or {remedy}")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn an error of the operating system into a `StorageError` about writing `path`."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            remedy = "What was saved before is intact: make room, then run again with --resume"
        else:
            remedy = "Check the path and its permissions, or choose another output folder"
        raise StorageError(f"cannot write {path}: {error.strerror or error}. {remedy}") from error


@contextmanager
def reading(path: Path, remedy: str = START_AGAIN) -> Iterator[None]:
    """Turn an error in code that reads or parses `path` into a `StorageError` about that file.

    A parser therefore needs no messages of its own. It may raise `KeyError`, `TypeError` or
    `ValueError` for malformed content.
    """
    try:
        yield
    except FileNotFoundError as error:
        raise StorageError(f"{path} is missing. Restore it from a copy, or {remedy}") from error
    except OSError as error:
        if error.errno is None:  # h5py reports malformed content in this way
            raise damaged(path, str(error), remedy) from error
        raise StorageError(
            f"cannot read {path}: {error.strerror}. Check the path and its permissions"
        ) from error
    except KeyError as error:
        raise damaged(path, f"an entry is missing or unknown ({error})", remedy) from error
    except (ArithmeticError, AttributeError, RuntimeError, TypeError, ValueError) as error:
        raise damaged(path, str(error), remedy) from error


def expect[T](value: Any, kind: type[T], what: str) -> T:
    """Return a value that was read from a file, after checking that it has exactly this type."""
    if type(value) is not kind:
        raise TypeError(f"{what} should be of type {kind.__name__}, not {type(value).__name__}")
    return value


def temporary(path: Path) -> Path:
    """Give the temporary name under which `path` is written until it is complete."""
    return path.with_name(f".{path.name}.partial")


def sync_directory(path: Path) -> None:
    """Flush the renames in a directory to the disk, if the file system can do that."""
    with suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def publish(path: Path) -> None:
    """Rename the complete and flushed `temporary(path)` to `path`, and flush the rename."""
    temporary(path).replace(path)
    sync_directory(path.parent)


def discard(path: Path) -> None:
    """Remove the temporary file that a failed attempt to write `path` has left."""
    with suppress(OSError):
        temporary(path).unlink()


def write_file(path: Path, chunks: Iterable[bytes | memoryview], *, derived: bool = False) -> None:
    """Replace a file by the chunks, or leave it as it was and raise `StorageError`.

    A `derived` file, such as a picture, can be made again from the stored run. Such a file is
    not flushed to the disk, and its directory is created if necessary.
    """
    try:
        with writing(path):
            if derived:
                path.parent.mkdir(exist_ok=True)
            with temporary(path).open("wb") as file:
                file.writelines(chunks)
                if not derived:
                    file.flush()
                    os.fsync(file.fileno())
            temporary(path).replace(path)
            if not derived:
                sync_directory(path.parent)
    finally:
        discard(path)


def write_text(path: Path, text: str) -> None:
    write_file(path, [text.encode()])


def remove(paths: Iterable[Path]) -> None:
    """Delete those of the files that exist."""
    for path in paths:
        with writing(path):
            path.unlink(missing_ok=True)


def json_value(value: Any, *, inf_as_text: bool = False) -> Any:
    """Convert a value to the types of strict JSON.

    A number that is not finite becomes None. With `inf_as_text`, it is "inf", "-inf" or "nan".
    """
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, float) and not math.isfinite(value):
        return str(value) if inf_as_text else None
    if value is None or isinstance(value, int | float):
        return value
    if isinstance(value, str | Path):
        return str(value)
    if isinstance(value, Mapping):
        return {str(key): json_value(item, inf_as_text=inf_as_text) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_value(item, inf_as_text=inf_as_text) for item in value]
    raise StorageError(
        f"a {type(value).__name__} cannot be stored; describe it by text, numbers, lists and tables"
    )


def refuse_newer(path: Path, document: Any) -> None:
    """Raise `StorageError` if the content of a file has a format newer than this release knows."""
    version = document.get("format") if isinstance(document, dict) else None
    if isinstance(version, int | float) and version > NEWEST_FORMAT:
        raise StorageError(
            f"{path} has format {version}, and this release knows formats up to {NEWEST_FORMAT}. "
            "Upgrade nwplmm-fenicsx, or choose another folder"
        )


def read_unverified(path: Path) -> Any:
    """Read JSON, ignoring any checksum. An unreadable file gives None, a newer format an error."""
    try:
        document = json.loads(path.read_bytes())
    except (OSError, RecursionError, ValueError):
        return None
    refuse_newer(path, document)
    return document


def write_json(path: Path, content: Mapping[str, Any], version: int = FIRST_FORMAT) -> None:
    """Write a JSON object whose first line holds the checksum of the other lines."""
    text = json.dumps({"format": version, **content}, indent=1, allow_nan=False)
    rest = text.removeprefix("{\n") + "\n"
    write_text(path, f'{{"sha256": "{hashlib.sha256(rest.encode()).hexdigest()}",\n{rest}')


def read_json(path: Path, remedy: str = START_AGAIN) -> dict[str, Any]:
    """Read the content that `write_json` was given, after checking the format and the checksum."""
    with reading(path, remedy):
        data = path.read_bytes()
        try:
            document = expect(json.loads(data), dict, "its content")
        except ValueError as error:
            raise ValueError(f"it is not valid JSON ({error})") from error
        refuse_newer(path, document)
        if document.pop("sha256") != hashlib.sha256(data.partition(b"\n")[2]).hexdigest():
            raise ValueError("its checksum does not match")
        expect(document.pop("format"), int, "format")
        return document
