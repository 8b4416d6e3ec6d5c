"""The byte-order marks with which a text file names its own encoding."""

import codecs


def marked_encoding(data: bytes) -> str | None:
    """UTF-32 or UTF-16, as a codec's name, if the data start with its mark."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):  # the first begins as UTF-16's
        return "utf-32"
    return "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else None
