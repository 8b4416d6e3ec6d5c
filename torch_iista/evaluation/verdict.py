"""What learning was worth: a trained network against the same rule without training."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean, median_high, stdev

from scipy.stats import t

from torch_iista.evaluation.scoring import NMSE, Row, Spread, in_figures, scores_of

CONFIDENCE = 0.95
#: An untrained form is run to at most this multiple of the trained network's depth.
DEEPEST = 8
#: What starts the name of a score that is about some of the signals, and which those are.
PARTS = {"": "all signals", "median_": "the median signal", "worst_": "the worst twentieth"}
_MOST_SPELLED_OUT = 4
#: The rows of all methods, for each seed.
Seeds = Sequence[Mapping[str, Row]]


@dataclass(frozen=True)
class Worth:
    #: How far the score fell at each seed. Not finite where either side diverged.
    gains: list[float]
    #: What the trained network is set against. None is that network before training.
    against: str | None
    score: str = NMSE

    @property
    def mean(self) -> float:
        return fmean(self.gains) if all(map(math.isfinite, self.gains)) else math.nan

    @property
    def margin(self) -> float | None:
        """Half the width of the mean's confidence interval. One seed gives none."""
        count = len(self.gains)
        if count < 2 or math.isnan(self.mean):
            return None
        return float(t.ppf((1 + CONFIDENCE) / 2, count - 1)) * stdev(self.gains) / count**0.5

    def __str__(self) -> str:
        if lost := sum(not math.isfinite(each) for each in self.gains):
            return f"unknown ({lost} of {len(self.gains)} seeds diverged)"
        text, margin = in_figures(self.mean, self.score), self.margin
        if margin is not None:
            margin = math.ceil(10 * margin) / 10 if self.score.endswith("_db") else margin
            text += f" ± {in_figures(margin, self.score)}"
        return text + (" dB" if self.score == NMSE else f" in {self.score}")


def worth_among(seeds: Seeds, method: str, part: str = "") -> Worth | None:
    """None if the method is not trained, or has no score for this one of `PARTS`."""
    rows = [each[method] for each in seeds]
    if not rows or not rows[0].get("parameters"):
        return None
    score = scores_of(rows[0])[0]
    if not any(part + score in row for row in rows):
        return None

    def before(name: str | None, key: str) -> list[float]:
        return _column(seeds, name, key) if name else _column(seeds, method, f"start_{key}")

    def rank(name: str | None) -> float:
        middle = Spread.of(before(name, score)).median
        return round(middle, 1) if score == NMSE else middle

    against = min([rows[0].get("untrained"), None], key=rank)
    pairs = zip(before(against, part + score), _column(seeds, method, part + score), strict=True)
    return Worth([was - now for was, now in pairs], against, score)


def verdict(method: str, places: Mapping[str, Seeds], titles: Mapping[str, str]) -> str:
    """A paragraph on one network. `places` are its settings, in words such as " at SNR 20 dB"."""

    def named(name: str | None) -> str:
        return "itself before training" if name is None else f"“{titles.get(name, name)}”"

    whole, middle, worst = (
        {at: each for at in places if (each := worth_among(places[at], method, part))}
        for part in PARTS
    )
    against = " or ".join(dict.fromkeys(named(each.against) for each in whole.values()))
    told = [f"For {named(method)} against {against}, learning was worth {_worths(whole)}."]
    if middle and worst:
        told.append(f"For the median signal it was worth {_worths(middle)}.")
        told.append(f"For the worst twentieth of the signals it was worth {_worths(worst)}.")
    lost = [at for at, each in middle.items() if each.mean < -0.05 * (each.score == NMSE)]
    if any(whole[at].mean > 0 for at in lost):
        told.append("Where the median signal lost, the gain comes from the hardest signals alone.")
    if better := {at: named(best) for at in places if (best := _beaten_by(places[at], method))}:
        listed = "; ".join(name + at for at, name in list(better.items())[:_MOST_SPELLED_OUT])
        told.append(f"An untrained method does better than the trained network: {listed}.")
    rows = {at: [each[method] for each in seeds] for at, seeds in places.items()}
    return " ".join([*told, *_layers_to_match(rows), *_earnings(rows)])


def _beaten_by(seeds: Seeds, method: str) -> str | None:
    """The untrained method with the best median over the seeds, if that beats this network's."""
    score, first = scores_of(seeds[0][method])[0], seeds[0]
    untrained = [name for name in first if name != "oracle" and "parameters" not in first[name]]
    best = min([method, *untrained], key=lambda name: Spread.of(_column(seeds, name, score)).median)
    return None if best == method else best


def _column(seeds: Seeds, method: str, key: str) -> list[float]:
    return [each.get(method, {}).get(key, math.nan) for each in seeds]


def _layers_to_match(rows: Mapping[str, list[Row]]) -> list[str]:
    counts, texts = {}, {}
    for at, seeds in rows.items():
        if known := [row for row in seeds if "matching_layers" in row]:
            counts[at] = count = median_high(row["matching_layers"] for row in known)
            deepest = DEEPEST * known[0]["iterations"]
            texts[at] = f"{count} layers" if count < math.inf else f"no depth up to {deepest}"
    listed = _listed(texts, counts.__getitem__)
    return [f"The untrained form matches the trained network with {listed}."] * bool(texts)


def _earnings(rows: Mapping[str, list[Row]]) -> list[str]:
    sentences = []
    for at, seeds in rows.items() if len(rows) <= _MOST_SPELLED_OUT else ():
        earned: dict[str, list[float]] = {}
        for name, gain in (pair for row in seeds for pair in row.get("gains", {}).items()):
            if "earned" in gain:
                earned.setdefault(name, []).append(gain["earned"])
        worths = {name: Worth(each, None, scores_of(seeds[0])[0]) for name, each in earned.items()}
        if listed := "; ".join(f"{name}, {worth}" for name, worth in worths.items()):
            sentences.append(f"Putting one gain back to its analytic value{at} cost: {listed}.")
    return sentences


def _worths(worths: Mapping[str, Worth]) -> str:
    return _listed({at: str(each) for at, each in worths.items()}, lambda at: worths[at].mean)


def _listed(texts: Mapping[str, str], size: Callable[[str], float]) -> str:
    """What was found at each place, or only the least and the most if there are many."""
    if len(texts) > len(alike := set(texts.values())) == 1:
        return f"{alike.pop()} at every setting"
    if len(texts) <= _MOST_SPELLED_OUT:
        *most, last = [text + at for at, text in texts.items()] or [""]
        return f"{'; '.join(most)}; and {last}" if most else last
    known = sorted((at for at in texts if not math.isnan(size(at))), key=size)
    if not known:
        return "an unknown amount, since it diverged at every setting"
    lost = len(texts) - len(known)
    remark = f" (it diverged at {lost} other settings)" if lost else ""
    return f"from {texts[known[0]]}{known[0]} to {texts[known[-1]]}{known[-1]}{remark}"
