"""The one place where files become text, JSON or XML."""

import collections
import io
import json
import os
import re
import warnings
from collections.abc import Callable
from typing import Any
from xml.etree.ElementTree import Element, ParseError

import numpy as np

from jaxsched.formats import diagnosis
from jaxsched.utils import limits
from jaxsched.utils.errors import InputError, ReadingWarning, brief
from jaxsched.utils.files import PathLike

# The only code page is the one that Windows saves in, since a short file fits many.
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252")
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["'](?!utf-?(?:16|32))([\w.-]+)""", re.I)
_OP_KEYS = frozenset(("runtime", "duration", "cost", "weight", "time", "runtimeInSeconds"))
_NOT_SPACE = re.compile(r"\S")
_OP_TAGS, _EDGE_TAGS = ("job", "dag", "dax"), ("edge", "parent")
_OWN = b'{"format_version": '  # how every JSON file that jaxsched writes starts


def is_onnx(content: bytes) -> bool:
    """Whether the content starts with a model's first field, its IR version."""
    return content[:1] == b"\x08"


def read_bytes(path: PathLike) -> bytes:
    """Reads a file within the size limit for its kind."""
    try:
        with open(path, "rb") as file:
            head, stated = file.peek(len(_OWN)), os.fstat(file.fileno()).st_size  # 0 for a pipe
            limit = limits.MAX_ONNX_BYTES if is_onnx(head) else limits.MAX_TEXT_BYTES
            limit = limits.MAX_STORED_BYTES if stated and head.startswith(_OWN) else limit
            content = b"" if stated > limit else file.read((stated or limit) + 1)
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror}") from None
    if max(stated, len(content)) > limit:
        raise InputError(f"the file is larger than the limit of {round(limit / 2**20):,} MiB")
    return content


def decode(content: bytes, encoding: str | None = None) -> str:
    """Returns text with plain line ends. Unless `encoding` is given, the content decides it."""
    if cause := diagnosis.of_signature(content):
        raise InputError(cause)
    declared = _DECLARED.match(content)
    named = encoding or (declared and declared[1].decode()) or _detected_encoding(content)
    try:
        text = content.decode(named or "utf-8")
    except LookupError:
        raise InputError(f"unknown text encoding {brief(named)}") from None
    except UnicodeError as error:
        cause = f"the file is not valid text ({error}); --encoding names its encoding"
        raise InputError(cause if named else diagnosis.BINARY) from None
    if "\0" in text:
        raise InputError(diagnosis.BINARY)
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_json(path: PathLike) -> Any:
    """Reads a JSON file in any encoding."""
    return parse_json(decode(read_bytes(path)))


def parse_json(text: str, *, one_line: bool = False, is_graph: bool = False) -> Any:
    """Parses JSON, and refuses a repeated key, since one of its values would be lost.

    If it `is_graph`, it stops as soon as it has met too many ops or edges.
    """
    _check_nesting(text)
    counts = collections.Counter[str]()

    def counting(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        record = _without_repeats(pairs)
        if "source" in record and "target" in record:
            counts["edges"] += 1
        elif ("id" in record or "name" in record) and not _OP_KEYS.isdisjoint(record):
            counts["ops"] += 1
        limits.check_graph_size(counts["ops"], counts["edges"])
        return record

    try:
        return (
            _values(text, counting)
            if is_graph
            else json.loads(text, object_pairs_hook=_without_repeats)
        )
    except InputError:
        raise
    except json.JSONDecodeError as error:
        is_comment = text[error.pos :].lstrip(", \t\n").startswith(("//", "/*", "#"))
        cause = "a comment, which JSON does not allow; remove it" if is_comment else error.msg
        line = "" if one_line else f"line {error.lineno}, "
        raise InputError(f"{line}column {error.colno}: invalid JSON: {cause}") from None
    except ValueError as error:
        raise InputError(f"invalid JSON: {error}") from None


def parse_xml(text: str) -> Element:
    """Parses a graph's XML and strips its namespaces. It fetches nothing, and has no entities."""
    from defusedxml import DefusedXmlException, ElementTree

    depth = ops = edges = 0
    try:
        for event, element in ElementTree.iterparse(io.StringIO(text.lstrip()), ("start", "end")):
            depth += 1 if event == "start" else -1
            limits.check_depth(depth)
            if event == "end":
                element.tag = tag = element.tag.rpartition("}")[2]
                ops += tag in _OP_TAGS or (tag == "node" and element.find("graph") is None)
                edges += tag in _EDGE_TAGS
                limits.check_graph_size(ops, edges)
    except DefusedXmlException:
        raise InputError("the XML declares entities, which are never expanded") from None
    except ParseError as error:
        raise InputError(f"invalid XML: {error}") from None
    return element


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


def _detected_encoding(content: bytes) -> str | None:
    """Returns None for what looks binary, as text with control characters may."""
    import chardet

    options: Any = {"max_bytes": len(content) + 1, "include_encodings": _ENCODINGS}
    found = chardet.detect(content.rstrip(b"\x1a"), compat_names=False, **options)["encoding"]
    if found == "cp1252":
        if not content.decode(errors="ignore").isascii():
            return "utf-8"  # with a damaged byte, which is refused and not turned to nonsense
        warnings.warn(
            "the file is not UTF-8 and was read as Windows-1252; "
            "if names look wrong, give --encoding",
            ReadingWarning,
            stacklevel=3,
        )
    return found


def _values(text: str, hook: Callable[[Any], Any]) -> Any:
    """Returns the one value in `text` or, of objects that follow each other, a list."""
    decoder, values, position = json.JSONDecoder(object_pairs_hook=hook), list[Any](), 0
    while token := _NOT_SPACE.search(text, position):
        if values and (token[0] != "{" or "nodes" in values[0]):
            raise json.JSONDecodeError("Extra data", text, token.start())
        value, position = decoder.raw_decode(text, token.start())
        values.append(value)
    return values[0] if len(values) == 1 else values


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record = dict(pairs)
    for key, value in pairs if len(record) < len(pairs) else ():
        if record[key] is not value and record[key] != value:
            raise ValueError(f"the key {brief(key)} appears twice in one object")
    return record


def _check_nesting(text: str) -> None:
    """Refuses brackets nested past the limit, before the recursive parser meets them."""
    bare = text.encode(errors="replace").replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(bare.translate(None, bytes(set(range(256)) - set(b'"[]{}'))), np.uint8)
    is_quote = marks == ord('"')
    brackets = marks[~is_quote & ~np.logical_xor.accumulate(is_quote)]
    steps = np.where(np.isin(brackets, list(b"[{")), np.int8(1), np.int8(-1))
    limits.check_depth(int(np.cumsum(steps, dtype=np.int32).max(initial=0)))
