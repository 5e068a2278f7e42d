"""The one place where files become text, JSON or XML."""

import codecs
import io
import json
import os
import re
import warnings
from collections.abc import Callable
from typing import Any
from xml.etree.ElementTree import Element, ParseError

import numpy as np

from jaxsched.problem import limits
from jaxsched.problem.errors import InputError, brief
from jaxsched.problem.files import PathLike

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["'](?!utf-?(?:16|32))([\w.-]+)""", re.I)
_QUOTED = re.compile(r'"(?:[^"\\]++|\\.)*+(?:"|\\?\Z)', re.DOTALL)


def read_bytes(path: PathLike, large_if: Callable[[bytes], bool] = lambda _: False) -> bytes:
    """Reads a file within the size limit for text, or for ONNX if its start passes `large_if`."""
    try:
        with open(path, "rb") as file:
            limit = limits.MAX_ONNX_BYTES if large_if(file.peek(1)) else limits.MAX_TEXT_BYTES
            stated = os.fstat(file.fileno()).st_size  # 0 for a pipe
            content = b"" if stated > limit else file.read((stated or limit) + 1)
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror}") from None
    if max(stated, len(content)) > limit:
        raise InputError(f"the file is larger than the limit of {round(limit / 2**20):,} MiB")
    return content


def decode(content: bytes, encoding: str | None = None) -> str:
    """Returns text with plain line ends. Unless `encoding` is given, the content decides it."""
    named = encoding or _marked_encoding(content)
    try:
        try:
            text = content.decode(named or "utf-8")
        except UnicodeDecodeError:
            # UTF-8 with a damaged byte would turn to nonsense in any code page.
            if named or b"\0" in content or not content.decode(errors="ignore").isascii():
                raise
            text = content.decode("cp1252")
            warnings.warn(
                "the file is not UTF-8 and was read as Windows-1252; "
                "if names look wrong, give --encoding",
                stacklevel=2,
            )
    except LookupError:
        raise InputError(f"unknown text encoding {brief(named)}") from None
    except UnicodeError as error:
        raise InputError(
            f"the file is binary or is not valid text ({error}); --encoding names its encoding"
        ) from None
    if "\0" in text:
        raise InputError("the file is binary, and of no known format")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_json(path: PathLike) -> Any:
    """Reads a JSON file in any encoding."""
    return parse_json(decode(read_bytes(path)))


def parse_json(text: str, *, one_line: bool = False) -> Any:
    """Parses JSON, and refuses a repeated key, since one of its values would be lost."""
    check_nesting(text)
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        line = "" if one_line else f"line {error.lineno}, "
        raise InputError(f"{line}column {error.colno}: invalid JSON: {error.msg}") from None
    except ValueError as error:
        raise InputError(f"invalid JSON: {error}") from None


def parse_xml(text: str) -> Element:
    """Parses XML and strips its namespaces. It fetches nothing and refuses entities."""
    from defusedxml import DefusedXmlException, ElementTree

    depth = 0
    try:
        for event, element in ElementTree.iterparse(io.StringIO(text.lstrip()), ("start", "end")):
            depth += 1 if event == "start" else -1
            _check_depth(depth)
            element.tag = element.tag.rpartition("}")[2]
    except DefusedXmlException:
        raise InputError("the XML declares entities, which are never expanded") from None
    except ParseError as error:
        raise InputError(f"invalid XML: {error}") from None
    return element


def check_nesting(text: str) -> None:
    """Refuses brackets nested past the limit, before a recursive parser meets them."""
    bare = _QUOTED.sub("", text).encode(errors="replace")
    brackets = np.frombuffer(bare.translate(None, bytes(set(range(256)) - set(b"[]{}"))), np.uint8)
    steps = np.where(np.isin(brackets, list(b"[{")), np.int8(1), np.int8(-1))
    _check_depth(int(np.cumsum(steps, dtype=np.int32).max(initial=0)))


def field(record: Any, name: str, kind: Any, place: str, default: Any = ...) -> Any:
    """Returns `record[name]` if it is of the right JSON type. Without a default it must exist."""
    if not isinstance(record, dict):
        raise InputError(f"{place} must be an object, not {brief(record)}")
    value = record.get(name)
    if value is None and default is not ...:
        return default
    if value is None:
        raise InputError(f'{place} has no "{name}"')
    if not isinstance(value, kind):
        raise InputError(f'"{name}" of {place} cannot be {brief(value)}')
    return value


def check_version(document: Any, newest: int, default: Any = ...) -> None:
    """Refuses a document from a later release."""
    version = field(document, "format_version", int, "the file", default)
    if not 1 <= version <= newest:
        raise InputError(f"format_version {version} is unknown; a later jaxsched may read it")


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # UTF-16 without a mark shows in the zero half of each ASCII character.
    head = content[:256]
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if head[offset::2].count(0) > len(head) / 4:
            return encoding
    declared = _DECLARED.match(head)
    return declared[1].decode() if declared else None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record: dict[str, Any] = {}
    for key, value in pairs:
        if record.setdefault(key, value) is not value and record[key] != value:
            raise ValueError(f"the key {brief(key)} appears twice in one object")
    return record


def _check_depth(depth: int) -> None:
    if depth > limits.MAX_NESTING:
        raise InputError(f"the file nests deeper than the limit of {limits.MAX_NESTING} levels")
