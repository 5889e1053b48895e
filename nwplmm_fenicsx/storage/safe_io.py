"""Files that appear whole or not at all, and JSON that carries its own checksum."""

import errno
import hashlib
import json
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from nwplmm_fenicsx.errors import StorageError

# The newest format. A file is marked with the oldest that suffices, so older releases can read it.
FORMAT, FIRST_FORMAT = 3, 1
START_AGAIN = "solve again without --resume, which keeps the old files under previous/"


def damaged(path: Path, why: str, remedy: str = START_AGAIN) -> StorageError:
    return StorageError(f"{path} is damaged: {why}. Restore it from a copy, or {remedy}")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Explain the system's errors in the block as a failure to write `path`."""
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
    """Explain the errors in the block, which interprets `path`, as faults of that file."""
    try:
        yield
    except FileNotFoundError as error:
        raise StorageError(f"{path} is missing. Restore it from a copy, or {remedy}") from error
    except OSError as error:
        if error.errno is None:
            raise damaged(path, str(error), remedy) from error
        raise StorageError(
            f"cannot read {path}: {error.strerror}. Check the path and its permissions"
        ) from error
    except KeyError as error:
        raise damaged(path, f"an entry is missing or unknown ({error})", remedy) from error
    except (ArithmeticError, AttributeError, RuntimeError, TypeError, ValueError) as error:
        raise damaged(path, str(error), remedy) from error


def expect[T](value: Any, kind: type[T], what: str) -> T:
    """`value`, which was read from a file and has to be of this very type."""
    if type(value) is not kind:
        raise TypeError(f"{what} should be of type {kind.__name__}, not {type(value).__name__}")
    return value


def partial(path: Path) -> Path:
    """Where `path` is written until it is complete."""
    return path.with_name(f".{path.name}.partial")


def sync_directory(path: Path) -> None:
    """Make the renames in a directory durable, where the file system offers that."""
    with suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def publish(path: Path) -> None:
    """Give the complete, flushed `partial(path)` its final name."""
    partial(path).replace(path)
    sync_directory(path.parent)


def discard(path: Path) -> None:
    """Remove what is left of an attempt to write `path`."""
    with suppress(OSError):
        partial(path).unlink()


def write_text(path: Path, text: str) -> None:
    try:
        with writing(path):
            with partial(path).open("wb") as file:
                file.write(text.encode())
                file.flush()
                os.fsync(file.fileno())
            publish(path)
    finally:
        discard(path)


def plain(value: Any, *, spell_out: bool = False) -> Any:
    """`value` in strict JSON's types. A non-finite number becomes None, or else its name."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, float) and not math.isfinite(value):
        return str(value) if spell_out else None
    if value is None or isinstance(value, int | float):
        return value
    if isinstance(value, str | Path):
        return str(value)
    if isinstance(value, Mapping):
        return {str(key): plain(item, spell_out=spell_out) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, spell_out=spell_out) for item in value]
    raise StorageError(
        f"a {type(value).__name__} cannot be stored; describe it by text, numbers, lists and tables"
    )


def refuse_newer(path: Path, document: Any) -> None:
    version = document.get("format") if isinstance(document, dict) else None
    if isinstance(version, int | float) and version > FORMAT:
        raise StorageError(
            f"{path} has format {version}, and this release knows formats up to {FORMAT}. "
            "Upgrade nwplmm-fenicsx, or choose another folder"
        )


def peek(path: Path) -> Any:
    """A JSON file's content, unverified; None if there is none. Refuses a newer format."""
    try:
        document = json.loads(path.read_bytes())
    except (OSError, RecursionError, ValueError):
        return None
    refuse_newer(path, document)
    return document


def write_sealed(path: Path, content: Mapping[str, Any]) -> None:
    """Write a JSON object whose first line holds the checksum of the other lines."""
    text = json.dumps({"format": FIRST_FORMAT, **content}, indent=1, allow_nan=False)
    rest = text.removeprefix("{\n") + "\n"
    write_text(path, f'{{"sha256": "{hashlib.sha256(rest.encode()).hexdigest()}",\n{rest}')


def read_sealed(path: Path, remedy: str = START_AGAIN) -> dict[str, Any]:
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
