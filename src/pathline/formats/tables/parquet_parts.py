"""One Parquet file from row groups that were encoded apart.

PyArrow writes each part as a file of its own, and can join the footers. It cannot say that a row group has
moved, so the offsets are changed here, in the footer's encoding: Thrift's compact protocol.
"""

import io
from collections.abc import Iterable

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from pathline.formats.tables.parquet import arrow_table

MAGIC = b"PAR1"
# The fields that hold a place in the file, by their numbers in parquet.thrift. Under FileMetaData.row_groups
# (4) is file_offset (5); under its columns (1), file_offset (2); and under their meta_data (3), the offsets
# of the data, index and dictionary pages (9 to 11). No page index or Bloom filter is written.
OFFSETS = {(4, 5), (4, 1, 2), (4, 1, 3, 9), (4, 1, 3, 10), (4, 1, 3, 11)}
# The compact protocol's types. A field's truth is in its header, so types 1 and 2 have no bytes there.
BYTE, INTEGERS, DOUBLE, BINARY, LIST, STRUCT = 3, (4, 5, 6), 7, 8, 9, 12


def row_groups_of(table: pd.DataFrame) -> tuple[bytes, bytes]:
    """The rows' bytes, and the footer of a file that would hold them alone."""
    rows, sink = arrow_table(table), pa.BufferOutputStream()
    with pq.ParquetWriter(sink, rows.schema, write_page_index=False) as writer:
        if len(rows):
            writer.write_table(rows)
    whole = memoryview(sink.getvalue())
    footer = -8 - int.from_bytes(whole[-8:-4], "little")
    return bytes(whole[len(MAGIC) : footer]), bytes(whole[footer:-8])


def joined_footer(parts: Iterable[tuple[bytes, int]]) -> bytes:
    """The end of the file, from each part's footer and the offset of its bytes. The first has the schema."""
    first, *others = (_metadata(_Mover(footer, offset - len(MAGIC)).moved()) for footer, offset in parts)
    for other in others:
        first.append_row_groups(other)
    first.write_metadata_file(sink := io.BytesIO())
    return sink.getvalue()[len(MAGIC) :]


def _metadata(footer: bytes) -> pq.FileMetaData:
    return pq.read_metadata(pa.BufferReader(MAGIC + footer + len(footer).to_bytes(4, "little") + MAGIC))


class _Mover:
    """Copies a footer, and adds to its offsets on the way."""

    def __init__(self, footer: bytes, shift: int) -> None:
        self._source, self._copy, self._shift = io.BytesIO(footer), bytearray(), shift

    def moved(self) -> bytes:
        self._value(STRUCT, ())
        return bytes(self._copy)

    def _value(self, kind: int, path: tuple[int, ...]) -> None:
        if kind in INTEGERS:
            self._varint(2 * self._shift * (path in OFFSETS))  # a signed number is stored doubled
        elif kind == BINARY:
            self._bytes(self._varint())
        elif kind == LIST:
            count, inner = divmod(self._bytes(1)[0], 16)
            for _ in range(self._varint() if count == 15 else count):
                self._value(max(inner, BYTE), path)
        elif kind == STRUCT:
            field = 0
            while header := self._bytes(1)[0]:
                step, inner = divmod(header, 16)
                field = field + step if step else self._varint() // 2
                self._value(inner, (*path, field))
        else:
            self._bytes({1: 0, 2: 0, BYTE: 1, DOUBLE: 8}[kind])

    def _bytes(self, count: int) -> bytes:
        self._copy += (taken := self._source.read(count))
        return taken

    def _varint(self, more: int = 0) -> int:
        """Copy a number of seven bits a byte. An offset of 0 means that there is none, and stays 0."""
        number, bits, byte = 0, 0, 128
        while byte >= 128:
            byte = self._source.read(1)[0]
            number, bits = number | (byte & 127) << bits, bits + 7
        rest = number and number + more
        while rest >= 128:
            self._copy.append(rest & 127 | 128)
            rest >>= 7
        self._copy.append(rest)
        return number
