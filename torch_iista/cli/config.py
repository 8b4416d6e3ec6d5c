"""Config files, however an editor saved them."""

import codecs
from pathlib import Path
from typing import Any

import yaml

_LARGEST_BYTES = 2**22
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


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
    try:
        text = _decode(raw)
        content = yaml.load(text, _UniqueKeyLoader)
    except (UnicodeError, yaml.YAMLError, RecursionError) as error:
        raise ValueError(f"{path} is not valid YAML: {error}") from error
    if content is None:
        return "{}", {}
    if not isinstance(content, dict):
        raise ValueError(f"{path} must hold options, as in 'data: {{snr_db: 40}}'")
    return text, content


def _decode(raw: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return raw.decode(encoding)
    if b"\0" in raw[:2]:
        return raw.decode("utf-16-le" if raw[0] else "utf-16-be")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252")
