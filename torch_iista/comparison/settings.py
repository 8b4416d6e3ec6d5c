"""The values of the swept options, and how they are written for people and in file names."""

import hashlib
import math
import re
from dataclasses import dataclass
from typing import Any

import yaml

_TITLES = {
    "data.snr_db": "SNR (dB)",
    "data.train_snr_db": "SNR in training (dB)",
    "data.density": "density",
    "data.condition": "condition number",
    "data.m": "measurements m",
    "data.n": "atoms n",
    "model.depth": "layers",
    "trainer.max_steps": "training steps",
}
_LONGEST_SLUG = 48


@dataclass(frozen=True)
class Value:
    """One value of a swept option."""

    key: str
    #: The value itself if it is a number, and otherwise its text.
    plain: float | str

    @classmethod
    def of(cls, key: str, value: Any) -> "Value":
        if value is None:  # pandas would take "null" for a missing value, and drop its rows
            return cls(key, math.inf if key == "data.snr_db" else "none")
        if isinstance(value, int | float | str) and not isinstance(value, bool):
            return cls(key, value)
        flow = yaml.safe_dump([value], default_flow_style=True, width=math.inf, allow_unicode=True)
        return cls(key, flow.strip()[1:-1])

    @property
    def text(self) -> str:
        """For an axis that already names the option."""
        if self.key.endswith("snr_db") and self.plain == math.inf:
            return "no noise"
        return self.plain if isinstance(self.plain, str) else f"{self.plain:.12g}"

    def __str__(self) -> str:
        if self.text == "no noise" or self.key == "config" or self.text.startswith("{"):
            return self.text
        if self.key == "data.snr_db":
            return f"SNR {self.text} dB"
        return f"{self.key.split('.', 1)[-1]} = {self.text}"


#: A value of each swept option.
Setting = tuple[Value, ...]


def title_of(key: str) -> str:
    return _TITLES.get(key, key)


def in_words(setting: Setting, seed: int | None = None) -> str:
    return ", ".join([*[f"seed {seed}"] * (seed is not None), *map(str, setting)])


def file_name(stem: str, setting: Setting) -> str:
    """A name that any file system takes, and that no other setting has.

    >>> file_name("seed0", (Value("data.snr_db", 20),))
    'seed0_data.snr_db-20'
    """
    return "_".join([stem, *map(_slug_of, setting)])


def _slug_of(value: Value) -> str:
    return slug(f"{value.key}-{'inf' if value.plain == math.inf else value.text}")


def slug(text: str) -> str:
    safe = re.sub(r"[^a-z0-9_.+-]+", "-", text.lower())[:_LONGEST_SLUG]
    if safe == text and not safe.endswith("."):
        return safe
    return f"{safe}-{hashlib.sha256(text.encode(errors='replace')).hexdigest()[:8]}"
