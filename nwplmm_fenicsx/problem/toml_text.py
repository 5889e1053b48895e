"""Reads TOML in the forms in which editors and word processors save it, within size limits."""

import json
import re
import stat
import tomllib
from pathlib import Path
from typing import Any

from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.expressions.tokens import error_at

# These limits keep a wrong or damaged file from exhausting the memory or the stack.
MAX_BYTES = 2_000_000
MAX_DEPTH = 16

_TOO_DEEP = f"tables or lists are nested too deeply; the limit is {MAX_DEPTH} levels"
_TOO_LARGE = "a whole number is over the limit of 2^63; write it with an exponent, as in 1e20"
# tomllib takes quadratic time and memory over a key with many dots.
_LONG_KEY = re.compile(
    r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){100}""",
)
_SEARCH_HEADER = re.compile(r"^[ \t]*+\[\[?[ \t]*search[ \t]*\]\]?", re.IGNORECASE | re.MULTILINE)
_ODD_SPACE = re.compile(r"[^\S\t\n ]|[\u200b\ufeff]")
# The first pattern that matches a faulty line gives the remedy in the message.
_HINTS = {
    "[“”„‘’«»]": 'write straight quotes " for the curly ones',
    r"\\": "write / for \\ in a path",
    r"=\s*(True|False|TRUE|FALSE)\s*$": "write true and false in lower case",
    r"=\s*[-+]?\d+,\d": "a decimal number takes a point",
    r"=\s*[-+]?(\.\d|\d+\.(?!\d))": "write a digit on each side of the point",
    r"""^\s*[^\s"'=\[]*[^\x00-\x7f][^"'=]*=""": 'put this key in quotes, as in "ω" = 8',
    r"""=[\s\[]*+[^\s"'\[{][^"']*$""": 'put text and expressions in quotes, as in f = "u^3"',
}


def read_toml(path: Path) -> dict[str, Any]:
    """Read a TOML file, or raise an `InputError` that shows the faulty line and a remedy."""
    # Each header opens another search, however it is bracketed or capitalised.
    text = _SEARCH_HEADER.sub("[[search]]", _decoded(_read_bytes(path)))
    try:
        return load(text)
    except tomllib.TOMLDecodeError:
        # Text pasted from a web page has no-break spaces, which TOML allows only in strings.
        text = _SEARCH_HEADER.sub("[[search]]", _ODD_SPACE.sub(" ", text))
    try:
        return load(text)
    except tomllib.TOMLDecodeError as error:
        raise _syntax_error(str(error), text, path) from None


def load(text: str) -> dict[str, Any]:
    """Parse TOML text as `tomllib.loads` does, but raise an `InputError` beyond the limits."""
    if _LONG_KEY.search(text):
        raise InputError(_TOO_DEEP)
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except tomllib.TOMLDecodeError:
        raise
    except ValueError:
        raise InputError(_TOO_LARGE) from None
    _check_values(document, 0)
    return document


def _read_bytes(path: Path) -> bytes:
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            kind = "a folder" if stat.S_ISDIR(status.st_mode) else "not a regular file"
            raise InputError(f"{path} is {kind}; give the name of a problem file")
        if status.st_size > MAX_BYTES:
            raise InputError(
                f"{path} has {status.st_size:,} bytes; the limit for a problem file is "
                f"{MAX_BYTES:,}"
            )
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the problem file {path}: {error.strerror}") from None


def _decoded(data: bytes) -> str:
    """Decode a file in UTF-8, UTF-16 or UTF-32, with any kind of line ends."""
    # As in JSON, the first character is ASCII, so its zero bytes tell UTF-8, 16 and 32 apart.
    # A legacy code page cannot be known; it does no harm in comments, and is refused in values.
    text = data.decode(json.detect_encoding(data), errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x00\x1a")


def _check_values(value: Any, depth: int) -> None:
    """Refuse values that are nested too deeply, are too large, or could not be decoded."""
    if depth > MAX_DEPTH:
        raise InputError(_TOO_DEEP)
    if isinstance(value, dict | list):
        for entry in [*value, *value.values()] if isinstance(value, dict) else value:
            _check_values(entry, depth + 1)
    elif isinstance(value, str) and "\ufffd" in value:
        place = value.index("\ufffd")
        raise error_at(value, place, "this character is not UTF-8; save the file as UTF-8")
    elif isinstance(value, int) and abs(value) > 2**63:
        raise InputError(_TOO_LARGE)


def _syntax_error(message: str, text: str, path: Path) -> InputError:
    """Turn tomllib's message into an error that shows the faulty line and the likely remedy."""
    reason, _, place = message.rpartition(" (at ")
    lines = text.rstrip("\n").split("\n")
    row, column = map(int, re.findall(r"\d+", place) or (len(lines), len(lines[-1]) + 1))
    line = lines[min(row, len(lines)) - 1]
    code = line[: column - 1] + line[column - 1 :].partition("#")[0]
    if "\ufffd" in code or "\x00" in line:
        reason = "this is not UTF-8 text; save the file as plain text in UTF-8"
    elif reason.startswith("Cannot"):
        reason = "this key or table is given twice; keep one"
    else:
        hints = (hint for pattern, hint in _HINTS.items() if re.search(pattern, code[:500]))
        reason = f"{reason:.200}; {next(hints, 'the file must be TOML')}"
    return error_at(line, column - 1, f"{path}, line {row}: {reason}")
