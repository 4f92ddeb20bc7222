"""Objects and folders on S3, or on a server that speaks its protocol, read through Arrow's file system."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO

import pyarrow as pa
from pyarrow import fs

from streambma.errors import InputError
from streambma.files.columns import one_line
from streambma.files.stream import ByteSource

_SCHEME = "s3://"
# Each read is a request, so small ones are gathered.
_BUFFER_BYTES = 1 << 18


def is_s3(name: str) -> bool:
    return name.lower().startswith(_SCHEME)


@dataclass(frozen=True)
class S3Path:
    """`path` is the bucket and the key. The server goes with it, so that every process reads from the same one."""

    path: str
    endpoint: str | None
    region: str

    @classmethod
    def parse(cls, url: str) -> "S3Path":
        """The server and the region come from the environment variables that AWS's own tools read."""
        path, variables = url[len(_SCHEME) :].rstrip("/"), os.environ
        if not (bucket := path.partition("/")[0]):
            raise InputError(f"{url}: it names no bucket; write it as s3://bucket/folder/file.csv")
        endpoint = variables.get("AWS_ENDPOINT_URL_S3") or variables.get("AWS_ENDPOINT_URL") or None
        region = variables.get("AWS_REGION") or variables.get("AWS_DEFAULT_REGION")
        with _explained(url):
            return cls(path, endpoint, region or ("us-east-1" if endpoint else fs.resolve_s3_region(bucket)))

    def __str__(self) -> str:
        return _SCHEME + self.path

    def __truediv__(self, name: os.PathLike[str] | str) -> "S3Path":
        return replace(self, path=f"{self.path}/{Path(name).as_posix()}")

    @property
    def file_system(self) -> Any:
        return _file_system(self.endpoint, self.region)

    def info(self) -> Any:
        with _explained(str(self)):
            return self.file_system.get_file_info(self.path)

    def is_dir(self) -> bool:
        return bool(self.info().type == fs.FileType.Directory)


class S3ByteSource(ByteSource):
    """Reads only the ranges that are asked for. `path` is a temporary copy, for a library that needs a local file."""

    def __init__(self, place: S3Path) -> None:
        self._place, self.label = place, str(place)
        if not (info := place.info()).is_file:
            raise InputError(f"{place}: there is no such object or folder; check the bucket and the key")
        self.size = info.size
        self.compressed = self._is_gzip()

    @cached_property
    def path(self) -> Path:  # type: ignore[override]
        with self.open() as file:
            return self._spool(file)

    @contextmanager
    def open(self) -> Iterator[BinaryIO]:
        with _explained(self.label), self._place.file_system.open_input_file(self._place.path) as file:
            yield io.BufferedReader(file, _BUFFER_BYTES)

    def beside(self, name: str) -> ByteSource | None:
        other = replace(self._place, path=str(PurePosixPath(self._place.path).with_name(name)))
        return S3ByteSource(other) if other.info().is_file else None

    def __getstate__(self) -> dict[str, object]:
        """Another process makes its own temporary copy."""
        return {name: value for name, value in vars(self).items() if name != "path"}


@cache
def _file_system(endpoint: str | None, region: str) -> Any:
    """Each process finds its own credentials, as AWS's tools do, so that none are sent to a cluster."""
    return fs.S3FileSystem(endpoint_override=endpoint, region=region)


@contextmanager
def _explained(label: str) -> Iterator[None]:
    try:
        yield
    except (OSError, pa.ArrowException) as error:
        reason = one_line(Exception(str(error).rpartition("AWS Error ")[2]))
        raise InputError(
            f"{label}: cannot be read ({reason}); check the bucket's name, AWS_ACCESS_KEY_ID and "
            "AWS_SECRET_ACCESS_KEY, AWS_REGION and, for a server other than Amazon's, AWS_ENDPOINT_URL"
        ) from error
