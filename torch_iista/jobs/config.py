"""Config files, however an editor saved them."""

import re
import sys
from pathlib import Path
from typing import Any

import yaml

from torch_iista.files.byte_order import marked_encoding
from torch_iista.files.options import printable

_LARGEST_BYTES = 2**22
#: What "surrogateescape" makes of a byte that it cannot decode.
_NOT_UTF_8 = re.compile("[\udc80-\udcff]")
_IN_BASE_60 = re.compile(r"[-+]?\d+(:[0-5]?\d){1,2}(\.\d*)?")
_IN_BASE_8 = re.compile(r"[-+]?0\d+")


class _UniqueKeyLoader(yaml.SafeLoader):
    """YAML's own rule is that a repeated key silently replaces the first, section and all."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        names = [key.value for key, _ in node.value]
        for index, (key, _) in enumerate(node.value):
            if key.value in names[:index]:
                raise yaml.MarkedYAMLError(None, None, f"{key.value!r} is repeated", key.start_mark)
        return super().construct_mapping(node, deep)


def read_config(path: str | Path) -> tuple[str, dict[str, Any]]:
    """The text of a YAML file, and its keys and values."""
    with Path(path).open("rb") as file:
        raw = file.read(_LARGEST_BYTES + 1)
    if len(raw) > _LARGEST_BYTES:
        raise ValueError(f"{path} is over {_LARGEST_BYTES:,} bytes, so it is not a config file")
    text = ""
    try:
        text = _decode(raw, path)
        content = yaml.load(text, _UniqueKeyLoader)
    except (UnicodeError, yaml.YAMLError, RecursionError) as error:
        raise ValueError(f"{path} is not valid YAML: {error}{_hidden_space(text)}") from error
    if content is None:
        return "{}", {}
    if not isinstance(content, dict):
        raise ValueError(f"{path} must hold options, as in 'data: {{snr_db: 40}}'")
    text = as_typed(text, f"in {path}, ")
    return text, yaml.safe_load(text)


def as_typed(text: str, where: str = "") -> str:
    """YAML 1.1 reads 010 as 8, so that is put in quotes, and 4:16 as 256, so that is refused."""
    try:
        scalars = [token for token in yaml.scan(text) if isinstance(token, yaml.ScalarToken)]
    except yaml.YAMLError:  # then it is plain text, or its parser will complain
        return text
    for token in reversed(scalars):
        if _IN_BASE_60.fullmatch(token.value):
            raise ValueError(
                f"{where}{token.value} is neither a number nor a list: write out each value, as "
                f"in [4, 8, 16]. If it is a path, write ./{token.value}"
            )
        if token.plain and _IN_BASE_8.fullmatch(token.value) and token.value != text.strip():
            start, end = token.start_mark.index, token.end_mark.index
            text = f"{text[:start]}'{token.value}'{text[end:]}"
    return text


def _hidden_space(text: str) -> str:
    """YAML takes a no-break space for a letter, and then often blames a later line."""
    lines = [number for number, line in enumerate(text.split("\n"), 1) if "\xa0" in line]
    return f"\nLine {lines[0]} has a no-break space: type a plain one." if lines else ""


def _decode(raw: bytes, path: str | Path) -> str:
    if marked := marked_encoding(raw):
        return raw.decode(marked)
    if b"\0" in raw[:2]:
        return raw.decode("utf-16-le" if raw[0] else "utf-16-be")
    # Only the bytes that are not UTF-8 are guessed at, since a file may have had two editors.
    text = raw.decode("utf-8-sig", "surrogateescape")
    guessed = _NOT_UTF_8.sub(lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252"), text)
    for line, read_as in zip(text.split("\n"), guessed.split("\n"), strict=True):
        if _NOT_UTF_8.search(re.split(r"(?:^|\s)#", line)[0]):
            notice = f"{path} is not in UTF-8, so {read_as.strip()!r} was read as Windows-1252."
            print(printable(notice), file=sys.stderr)
    return guessed
