"""Names the cause where a file is of a kind that no reader takes."""

import re

BINARY = "the file is binary, and of no known format; the only binary format that is read is ONNX"
_UNPACK, _TO_ONNX = "unpack it first", "export the model to ONNX"
_REWRITE = "write its ops as a CSV table with the columns id, runtime and predecessors"
_TRACE = "trace the function with Graph.from_jax, or export the model to ONNX"
_SIGNATURES = (
    (rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd", "compressed", _UNPACK),
    (
        rb"PK\x03\x04.{26}(\[Content_Types|_rels/|xl/|docProps/|mimetype)",
        "a spreadsheet",
        "save it as CSV",
    ),
    (rb"\xd0\xcf\x11\xe0", "an Excel or Project file", "save it as CSV"),
    (rb"PK\x03\x04", "a zip archive, as PyTorch's files are", f"{_UNPACK}, or {_TO_ONNX}"),
    (rb"\x80[\x02-\x05]", "a Python pickle, which could run code", "write it with save_graph"),
    (rb"PAR1\x15|ARROW1\0|SQLite format 3\0", "a Parquet, Arrow or SQLite table", "save it as CSV"),
    (rb"\x89HDF|GGUF.\0|....TFL3|.{4}\0{4}\{\"", "a model's weights, or a TFLite model", _TO_ONNX),
    (rb"%PDF-|\x89PNG|\xff\xd8\xff", "a picture or a PDF", "give the file that it was drawn from"),
)
_FORMATS = (
    (r"\A\s*HloModule\b", "XLA's HLO text", _TRACE),
    (r"^\s*(module( @\S+)?( attributes .*)? \{$|func\.func )", "MLIR, such as StableHLO", _TRACE),
    (r"\A\s*\{ lambda ", "a printed jaxpr", _TRACE),
    (r"^node \{\n\s+(name|input):", "a protobuf in text form", _TO_ONNX),
    (r"\A\s*(```mermaid\s+)?(flowchart|graph) (TD|TB|LR|RL|BT)\b", "a Mermaid chart", _REWRITE),
    (r"^\s*graph\s*\[\s+(directed|node|comment)", "GML", "convert it to GraphML with networkx"),
    (r"\A\s*\*[Vv]ertices", "a Pajek network", "convert it to GraphML with networkx"),
    (r"\A\s*(<\?xml[^>]*>\s*)?<gexf", "GEXF", "convert it to GraphML with networkx"),
    (
        r"\A(\s*+#.*+)*+\s*+(---\n|%YAML|apiVersion:|cwlVersion:)|^(jobs|tasks|nodes|steps):\n",
        "YAML",
        f"convert its list of tasks to JSON, or {_REWRITE}",
    ),
    (r"^@(TASK_GRAPH|HYPERPERIOD)\b", "a task graph from TGFF", _REWRITE),
    (r'\A\s*\[\s*\{[^{}]*"e_d"', "an ESTEE task graph", _REWRITE),
    (r'\A\s*\{\s*"traceEvents"', "a trace of events, which has no dependencies", _REWRITE),
    (r"\Aversion \S+git-lfs", "a Git LFS pointer", "run `git lfs pull` to get the file itself"),
    (r"\A# ninja log", "Ninja's log of starts and ends", "give each output's end less its start"),
)
_FENCE = re.compile(r"^ {0,3}(```|~~~)", re.MULTILINE)
_COMMENTED_JSON = re.compile(r"(?:\s++|(?://|#)[^\n]*+|/\*.*?\*/)++[{\[]\s*[\"{]", re.DOTALL)
_HEAD = 4096  # characters that tell


def of_signature(content: bytes) -> str | None:
    """Returns what a binary file is and what to do, if its first bytes tell."""
    for pattern, what, advice in _SIGNATURES:
        if re.match(pattern, content, re.DOTALL):
            return f"the file is binary: it is {what}; {advice}"
    return None


def of_text(text: str) -> str | None:
    """Returns why a text could not be read, if it is of a known kind."""
    head = text[:_HEAD]
    for pattern, what, advice in _FORMATS:
        if re.search(pattern, head, re.MULTILINE):
            return f"the file is {what}, which is not read; {advice}"
    if fence := _FENCE.search(text):
        line = text.count("\n", 0, fence.start()) + 1
        return f"line {line}: this is a Markdown fence; keep only what lies between the fences"
    if head.lstrip()[:1] in "/#" and _COMMENTED_JSON.match(head):
        return "line 1: invalid JSON: a comment, which JSON does not allow; remove it"
    return None
