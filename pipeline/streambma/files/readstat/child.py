"""The program that runs pyreadstat, apart from the process that needs the data. `process.py` starts it.

It reads one JSON request a line. It answers with a line of metadata, or of an error, and then a line for each
column. It imports nothing from streambma, so that it starts quickly.
"""

import os
import sys
import time
from contextlib import suppress
from typing import Any, BinaryIO

import orjson
import pyreadstat


def _limit(name: str, value: int) -> None:
    with suppress(ImportError, OSError, ValueError):  # Not every system has these limits.
        import resource

        kind = getattr(resource, name)
        _, hard = resource.getrlimit(kind)
        resource.setrlimit(kind, (value if hard == resource.RLIM_INFINITY else min(value, hard), hard))


def _pairs(labels: dict[str, dict[Any, str]]) -> dict[str, list[tuple[Any, str]]]:
    """JSON has no numbers as keys."""
    return {name: list(codes.items()) for name, codes in labels.items()}


def _answer(request: dict[str, Any], out: BinaryIO) -> None:
    _limit("RLIMIT_CPU", int(time.process_time()) + request["seconds"])
    try:
        read = getattr(pyreadstat, request["function"])
        columns, meta = read(bytes.fromhex(request["path"]), output_format="dict", **request["arguments"])
        reply = {
            "columns": list(columns),
            "names": [name or "" for name in meta.column_names],
            "rows": meta.number_rows,
            "types": [meta.readstat_variable_types[name] for name in meta.column_names],
            "widths": [meta.variable_storage_width[name] for name in meta.column_names],
            "formats": [meta.original_variable_types[name] or "" for name in meta.column_names],
            "label_sets": [meta.variable_to_label.get(name, "") for name in meta.column_names],
            "missing": [meta.missing_ranges.get(name, []) for name in meta.column_names],
            "labels": _pairs(meta.value_labels),
        }
    except Exception as error:  # The library has no common class for damaged data.
        columns, reply = {}, {"error": str(error), "class": type(error).__name__}
    for line in [reply, *columns.values()]:
        out.write(orjson.dumps(line, option=orjson.OPT_APPEND_NEWLINE))
    out.flush()


def main() -> None:
    _limit("RLIMIT_DATA", int(sys.argv[1]))
    _limit("RLIMIT_CORE", 0)
    # The C code prints warnings, which must not get among the answers.
    with os.fdopen(os.dup(1), "wb") as out:
        os.dup2(2, 1)
        for line in sys.stdin.buffer:
            _answer(orjson.loads(line), out)


if __name__ == "__main__":
    main()
