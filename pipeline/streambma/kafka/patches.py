"""Store some bytes as their difference from an earlier version, as `zstd --patch-from` does."""

import zstandard

_SMALLEST_LOG = 10


def make(old: bytes, new: bytes) -> bytes:
    # The window must reach back over all of `old`, and the table of hashes must have room for a good part of it.
    reach = max((len(old) + len(new)).bit_length(), _SMALLEST_LOG)
    settings = zstandard.ZstdCompressionParameters.from_level(1, window_log=reach, hash_log=reach - 3, write_checksum=1)
    return zstandard.ZstdCompressor(dict_data=_dictionary(old), compression_params=settings).compress(new)


def apply(old: bytes, patch: bytes) -> bytes:
    return zstandard.ZstdDecompressor(dict_data=_dictionary(old)).decompress(patch)


def _dictionary(old: bytes) -> zstandard.ZstdCompressionDict:
    return zstandard.ZstdCompressionDict(old, zstandard.DICT_TYPE_RAWCONTENT)
