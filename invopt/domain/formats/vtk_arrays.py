"""The XML of VTK's files, and the arrays in it: as text, base64 or raw bytes, compressed or not."""

import base64
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from xml.etree.ElementTree import Element

from invopt.domain.contents import whole
from invopt.domain.formats.decoding import parse_xml, without_bom
from invopt.errors import InputError

import numpy as np

_APPENDED = re.compile(rb"(<AppendedData[^>]*>)\s*_")


class VtkFile:
    """One file of VTK's XML formats. `root` is its XML tree, and `array` decodes its numbers."""

    def __init__(self, path: Path) -> None:
        data, self._appended = without_bom(path.read_bytes()), memoryview(b"")
        if start := _APPENDED.search(data):  # Raw bytes are not XML.
            end = data.rindex(b"</AppendedData>")
            self._appended = memoryview(data)[start.end() : end]
            data = data[: start.end(1)] + data[end:]
        self.root = parse_xml(data)
        self._order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self._size_type = self._dtype(self.root.get("header_type", "UInt32"))
        self._compressor = self.root.get("compressor")
        self._is_raw = self.root.find("AppendedData[@encoding='raw']") is not None

    def array(self, node: Element) -> np.ndarray:
        """The numbers of a <DataArray>, in one row."""
        dtype, form = self._dtype(node.attrib["type"]), node.get("format", "ascii")
        text = "".join([node.text or "", *(child.tail or "" for child in node)])
        if form == "ascii":
            values = np.array(text.split(), dtype=float)
            return values if dtype.kind == "f" else whole(values)
        if form == "appended":
            stream = _Stream(self._appended[int(node.attrib["offset"]) :], self._is_raw)
        else:
            stream = _Stream(memoryview("".join(text.split()).encode()), is_raw=False)
        values = np.frombuffer(self._unpacked(stream), dtype)
        return values.astype(float if dtype.kind == "f" else np.int64)

    def _dtype(self, name: str) -> np.dtype:
        return np.dtype(name.lower()).newbyteorder(self._order)  # type: ignore[arg-type]

    def _unpacked(self, stream: "_Stream") -> bytes:
        """The bytes that follow a header with their size, or with the sizes of their blocks."""

        def sizes(count: int) -> list[int]:
            data = stream.take(count * self._size_type.itemsize)
            return np.frombuffer(data, self._size_type).tolist()

        if not self._compressor:
            return stream.take(*sizes(1))
        if self._compressor not in _DECOMPRESSORS:
            raise InputError(f"Its {self._compressor} is not known. Save it with zlib.")
        blocks, _, _ = sizes(3)
        return b"".join(_DECOMPRESSORS[self._compressor](stream.take(n)) for n in sizes(blocks))


class _Stream:
    """Bytes taken from the front. In base64, a header and its data may each be padded apart."""

    def __init__(self, data: memoryview, is_raw: bool) -> None:
        self._data, self._is_raw, self._decoded = data, is_raw, b""

    def take(self, count: int) -> bytes:
        while len(self._decoded) < count:
            lacking = count - len(self._decoded)
            length = lacking if self._is_raw else -(-lacking // 3) * 4
            if length > len(self._data):
                raise InputError("An array holds less than it announces. Is the file cut short?")
            part, self._data = bytes(self._data[:length]), self._data[length:]
            self._decoded += part if self._is_raw else base64.b64decode(part, validate=True)
        taken, self._decoded = self._decoded[:count], self._decoded[count:]
        return taken


def _from_lz4(block: bytes) -> bytes:
    """An LZ4 block, which alternates between literal bytes and copies of earlier output."""
    output, at = bytearray(), 0

    def extended(length: int) -> int:
        nonlocal at
        goes_on = length == 15
        while goes_on:
            length, goes_on, at = length + block[at], block[at] == 255, at + 1
        return length

    while True:
        (literals, matched), at = divmod(block[at], 16), at + 1
        literals = extended(literals)
        output += block[at : (at := at + literals)]
        if at >= len(block):
            return bytes(output)
        distance, at = int.from_bytes(block[at : at + 2], "little"), at + 2
        length, start = extended(matched) + 4, len(output) - distance
        source = output[start : start + length]  # which repeats if the copy overlaps it
        output += (source * -(-length // len(source)))[:length]


_DECOMPRESSORS: dict[str, Callable[[bytes], bytes]] = {
    "vtkZLibDataCompressor": zlib.decompress,
    "vtkLZMADataCompressor": lzma.decompress,
    "vtkLZ4DataCompressor": _from_lz4,
}
