"""What the readers share to decode a file's bytes."""

import codecs
import re
from xml.etree import ElementTree

import numpy as np


def leading_alike(numbers: np.ndarray, stride: int, head: slice) -> np.ndarray:
    """The leading run of elements of one type, from a flat list of elements of several types.

    An element takes `stride` numbers, and `head` picks those that tell its type. The search window
    grows, so that the cost follows the length of the run and not that of the list.
    """
    rows = numbers[: numbers.size // stride * stride].reshape(-1, stride)
    window = 16
    while True:
        differs = (rows[:window, head] != rows[0, head]).any(axis=1)
        if differs.any() or window >= len(rows):
            return rows[: differs.argmax() or len(rows)]
        window *= 4


def without_bom(data: bytes) -> bytes:
    """The bytes of a file without a byte-order mark, and as UTF-8 if they were UTF-16."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace").encode()
    for zeros, encoding in (data[1:8:2], "utf-16-le"), (data[0:8:2], "utf-16-be"):
        if zeros == bytes(4):
            return data.decode(encoding, "replace").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def text_of(data: bytes) -> str:
    """The bytes as UTF-8, or else as Windows-1252. A wrong guess can only garble names."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def parse_xml(data: bytes) -> ElementTree.Element:
    """The XML tree. The declared encoding is ignored, since editors change it without saying so."""
    return ElementTree.fromstring(re.sub(r"^\s*<\?xml.*?\?>", "", text_of(data)))
