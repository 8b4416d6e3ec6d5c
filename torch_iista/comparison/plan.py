"""What a comparison will run: its options, its seeds and its sweeps, as a list of cells."""

import argparse
import copy
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from os import PathLike, fspath
from typing import Any

import yaml
from jsonargparse import get_loader

from torch_iista.comparison.cell import Cell
from torch_iista.comparison.settings import Setting, Value, in_words
from torch_iista.jobs.imports import FROM_PYTHON
from torch_iista.jobs.options import ARRAY_OPTIONS, CODE_OPTIONS, Options, Source
from torch_iista.lightning.data.inputs import is_file
from torch_iista.support.counts import require_counts

#: The keys that a comparison's config has beside those of a run, with their defaults.
_OWN_KEYS: dict[str, Any] = {"seeds": 3, "sweep": {}, "train_once": False}
#: The options that change the signals but not the matrix, so that trained networks still fit.
_TEST_KEYS = ("data.snr_db", "data.density", "data.test_codes", "data.simulate", "data.test")
_MOST_CELLS = 100_000


@dataclass(frozen=True)
class Plan:
    """The options that all cells share, and what varies between them."""

    options: Options
    seeds: int
    sweep: dict[str, list[Any]]
    train_once: bool
    #: The options that were given as objects in Python, by the text that stands for them.
    objects: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, sources: Sequence[Source], flags: Sequence[str] = (), **given: Any) -> "Plan":
        """`given` holds seeds, sweep and train_once. Unless None, they override the sources'."""
        own, runs = dict(_OWN_KEYS), []
        for source in sources:
            content = read_value(source.text)
            own |= {key: each for key in _OWN_KEYS if (each := content.pop(key, None)) is not None}
            runs.append(Source.of_mapping(source.name, content))
        own |= {key: value for key, value in given.items() if value is not None}
        own["seeds"] = _as_number(own["seeds"])
        if isinstance(own["seeds"], bool) or not isinstance(own["train_once"], bool):
            raise ValueError("seeds must be a number, and train_once must be true or false")
        require_counts(seeds=own["seeds"])
        options = _parse(runs, flags)
        return cls(options, int(own["seeds"]), _checked(own["sweep"]), own["train_once"])

    def text(self, with_defaults: bool = False) -> str:
        """A config from which `of` makes this plan again."""
        own = {"seeds": self.seeds, "sweep": self.sweep, "train_once": self.train_once}
        content = own | (read_value(self.options.text()) if with_defaults else self.options.given())
        return yaml.safe_dump(content, sort_keys=False, allow_unicode=True)

    @property
    def test_keys(self) -> list[str]:
        """The swept options that change only the test signals."""
        return [key for key in self.sweep if self.train_once and key in _TEST_KEYS]

    def cells(self) -> list[Cell]:
        """Every run. The seeds of one setting follow each other, so that they run side by side."""
        if self.seeds * math.prod(map(len, self.sweep.values())) > _MOST_CELLS:
            raise ValueError(f"these seeds and sweeps make over {_MOST_CELLS:,} cells")
        tested = self.test_keys
        if self.train_once and not tested:
            raise ValueError(f"train_once needs a sweep over one of {', '.join(_TEST_KEYS)}")
        cells, seen = [], dict[str, Setting]()
        for changes in self._grid([key for key in self.sweep if key not in tested]):
            trained, options = self._changed(changes)
            tests = {}
            for more in self._grid(tested):
                both = {key: (changes | more)[key] for key in self.sweep}
                setting, test = self._changed(both) if more else (trained, options)
                tests[setting] = text = test.text()
                if text in seen or setting in seen.values():
                    first = in_words(seen.get(text, setting))
                    raise ValueError(
                        f"the sweep repeats a setting: {first} and {in_words(setting)}"
                    )
                seen[text] = setting
            first_seed, config = options.config.seed, options.text()
            if not 0 <= first_seed <= 2**32 - self.seeds:
                raise ValueError(f"the {self.seeds} seeds from {first_seed} must lie in [0, 2**32)")
            seeds = range(first_seed, first_seed + self.seeds)
            cells += [Cell(seed, trained, config, tests, self.objects) for seed in seeds]
        return cells

    def _grid(self, keys: list[str]) -> list[dict[str, Any]]:
        points = itertools.product(*(self.sweep[key] for key in keys))
        return [dict(zip(keys, point, strict=True)) for point in points]

    def _changed(self, changes: dict[str, Any]) -> tuple[Setting, Options]:
        """The shared options with these values on top."""
        setting = tuple(Value.of(key, value) for key, value in changes.items())
        with naming_setting(setting):
            sources = [Source.of_mapping("config", self.options.given())]
            if "config" in changes:
                sources.append(Source.of_file(str(changes["config"])))
            values = {key: value for key, value in changes.items() if key != "config"}
            options = _parse([*sources, overriding("sweep", values, sources)])
        if "data.baselines" in options.config and options.config.data.baselines is None:
            options.config.data.baselines = "quick"
        if "model.keep_going" in options.config:
            options.config.model.keep_going = True
        return setting, options


def overriding(name: str, values: Mapping[str, Any], sources: Sequence[Source]) -> Source:
    """Values by their dotted names. One inside a mapping leaves the mapping's other keys alone."""
    content: dict[str, Any] = {}
    for key, value in values.items():
        *path, last = str(key).split(".")
        inner, earlier = content, [source.content for source in sources]
        for depth, part in enumerate(path):
            earlier = [each[part] for each in earlier if isinstance(each, Mapping) and part in each]
            kept = earlier[-1] if depth and earlier else None
            if kept is not None and not isinstance(kept, dict):
                whole = ".".join(path[: depth + 1])
                raise ValueError(f"{key} cannot be set, since {whole} is {kept!r} and no mapping")
            inner = inner.setdefault(part, copy.deepcopy(kept) or {})
            if not isinstance(inner, dict):
                raise ValueError(f"{key} lies inside another option that is being set")
        is_section = not path and isinstance(value, Mapping)
        inner[last] = (inner.get(last, {}) | plain(value)) if is_section else plain(value)
    return Source.of_mapping(name, content)


def read_value(text: str) -> Any:
    """YAML as the command line reads it, in which 1e-3 is a number."""
    return get_loader("yaml")(text)


def with_stand_ins(given: Any, objects: dict[str, Any], key: str = "") -> Any:
    """Options with text in place of each function and array, which goes into `objects`."""
    if isinstance(given, Mapping):
        return {
            name: with_stand_ins(each, objects, f"{key}.{name}".lstrip("."))
            for name, each in given.items()
        }
    is_text = all(map(is_file, given if isinstance(given, list | tuple) else [given]))
    is_array = key in ARRAY_OPTIONS and not (is_text or given is None)
    if is_array or (key.startswith(tuple(CODE_OPTIONS)) and callable(given)):
        objects[FROM_PYTHON.format(key)] = given
        return FROM_PYTHON.format(key)
    return given


def plain(value: Any) -> Any:
    """A value from Python in the types that YAML can hold."""
    if isinstance(value, Mapping):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, range) and value[_MOST_CELLS:]:
        raise ValueError(f"{value} would make over {_MOST_CELLS:,} cells")
    if isinstance(value, list | tuple | range):
        return [plain(each) for each in value]
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, PathLike):
        return fspath(value)
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(
        f"options hold numbers, text, lists and mappings, not {value!r}. A relative gain is "
        "written as {'relative': 1.5}"
    )


@contextmanager
def naming_setting(setting: Setting) -> Iterator[None]:
    """Adds to an error the values of the sweep that it came from."""
    try:
        yield
    except Exception as error:
        if setting:
            values = ", ".join(f"{each.key} = {each.plain}" for each in setting)
            error.add_note(f"This is in the sweep, at {values}.")
        raise


def _parse(sources: Sequence[Source], flags: Sequence[str] = ()) -> Options:
    try:
        return Options.parse(sources, flags, "compare")
    except argparse.ArgumentError as error:
        raise ValueError(str(error)) from error


def _as_number(value: Any) -> Any:
    """A number in quotes is a number, as it is for any other option. So is inf without its dot."""
    for kind in (int, float) if isinstance(value, str) else ():
        with suppress(ValueError):
            return kind(value)
    return value


def _checked(sweep: Any) -> dict[str, list[Any]]:
    if not isinstance(sweep, Mapping):
        raise ValueError(f"sweep must look like {{data.snr_db: [20, 40]}}, not {sweep!r}")
    if len(sweep) > 2:
        raise ValueError(f"at most two options can be swept, not {len(sweep)}: {[*sweep]}")
    checked = {str(key): plain(values) for key, values in sweep.items()}
    for key, values in checked.items():
        if key in ("seed", "seed_everything", "seeds"):
            raise ValueError(f"{key} cannot be swept: pass --seeds, and --seed for the first one")
        if not isinstance(values, list):
            raise ValueError(f"the sweep over {key} needs a list such as [20, 40], not {values!r}")
        if not values:
            raise ValueError(f"the sweep over {key} is an empty list")
        if key in ("model", "data", "trainer") and not all(isinstance(v, dict) for v in values):
            raise ValueError(f"{key} is a whole section: sweep one of its options, or mappings")
        checked[key] = [_as_number(each) for each in values]
    return checked
