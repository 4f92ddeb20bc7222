"""Tabular files, read in chunks at constant memory."""

from streambma.files.formats import open_source
from streambma.files.source import Chunk, ReadOptions, Source

__all__ = ["Chunk", "ReadOptions", "Source", "open_source"]
