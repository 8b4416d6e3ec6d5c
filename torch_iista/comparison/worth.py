"""What learning was worth: each trained network against the same rule without training."""

import math
from dataclasses import dataclass
from statistics import fmean, stdev

from scipy.stats import t

from torch_iista.comparison.results import Results, Spread, decibels
from torch_iista.comparison.settings import Setting, in_words

CONFIDENCE = 0.95
METHOD = (
    "Learning's worth is the NMSE without training minus that with it, on the same signals. It is "
    f"given as the mean over the seeds, with a {CONFIDENCE:.0%} confidence interval from Student's "
    "t. Without training means the network's untrained form, or the gains from which its training "
    "started if those did better or it has no such form."
)
_MOST_SPELLED_OUT = 4


@dataclass(frozen=True)
class Worth:
    #: The decibels gained at each seed. Not finite where either side diverged.
    gains: list[float]
    #: What the trained network is set against. None is that network before training.
    against: str | None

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
        if self.margin is None:
            return f"{decibels(self.mean)} dB"
        return f"{decibels(self.mean)} ± {math.ceil(10 * self.margin) / 10:.1f} dB"


def worth_of(results: Results, method: str, setting: Setting) -> Worth | None:
    """None if the method is not trained at this setting."""
    samples = results.at(setting, method)
    rows = [each.rows[method] for each in samples]
    if not rows or not rows[0].get("parameters"):
        return None
    rivals: dict[str | None, list[float]] = {}
    if untrained := rows[0].get("untrained"):
        rivals[untrained] = [
            each.rows.get(untrained, {}).get("nmse_db", math.nan) for each in samples
        ]
    rivals |= {None: [row.get("start_nmse_db", math.nan) for row in rows]}
    against = min(rivals, key=lambda name: round(Spread.of(rivals[name]).median, 1))
    pairs = zip(rivals[against], rows, strict=True)
    return Worth([before - row["nmse_db"] for before, row in pairs], against)


def families(results: Results) -> dict[str, list[str]]:
    """The trained networks, grouped under their untrained form. One without a form is alone."""
    found: dict[str, list[str]] = {}
    for method in results.methods:
        rows = [each.rows[method] for each in results.samples if method in each.rows]
        if any(row.get("parameters") for row in rows):
            found.setdefault(rows[0].get("untrained", method), []).append(method)
    return found


def verdicts(results: Results) -> list[str]:
    """A sentence for each family, about the member that learns most. It need not be the best."""

    def size(method: str) -> int:
        return max(each.rows.get(method, {}).get("parameters", 0) for each in results.samples)

    def named(method: str | None) -> str:
        return "its gains before training" if method is None else f"“{results.titles[method]}”"

    sentences, is_unclear = [], False
    for members in families(results).values():
        method = max(members, key=size)
        worths = {at: each for at in results.settings if (each := worth_of(results, method, at))}
        is_unclear |= any(abs(each.mean) <= (each.margin or -1) for each in worths.values())
        against = " or ".join(dict.fromkeys(named(each.against) for each in worths.values()))
        sentences.append(
            f"For {named(method)} against {against}, learning was worth {_listed(worths)}."
        )
    if not sentences:
        return []
    if len(results.seeds) == 1:
        return [*sentences, "One seed cannot say how certain that is."]
    return [
        *sentences,
        f"Each ± is a {CONFIDENCE:.0%} confidence interval for the mean of {len(results.seeds)} "
        "seeds."
        + " Where it includes 0, these seeds do not show that learning helps."
        * is_unclear,
    ]


def _listed(worths: dict[Setting, Worth]) -> str:
    def told(setting: Setting) -> str:
        where = f" at {in_words(setting)}".replace("at no noise", "with no noise")
        return f"{worths[setting]}{where if setting else ''}"

    known = sorted(
        (at for at in worths if not math.isnan(worths[at].mean)), key=lambda at: worths[at].mean
    )
    if len(worths) <= _MOST_SPELLED_OUT:
        *most, last = map(told, worths)
        return f"{'; '.join(most)}; and {last}" if most else last
    if not known:
        return "an unknown amount, since it diverged at every setting"
    lost = len(worths) - len(known)
    remark = f" (it diverged at {lost} other settings)" if lost else ""
    return f"from {told(known[0])} to {told(known[-1])}{remark}"
