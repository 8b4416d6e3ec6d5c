"""What learning was worth over the seeds and settings of a comparison."""

from torch_iista.comparison.results import Results
from torch_iista.comparison.settings import Setting, in_words
from torch_iista.evaluation.verdict import CONFIDENCE, Seeds, Worth, verdict, worth_among

METHOD = (
    "Learning's worth is the score without training minus that with it, on the same signals. It is "
    f"given as the mean over the seeds, with a {CONFIDENCE:.0%} confidence interval from Student's "
    "t. Without training means the network's untrained form, or the weights from which its "
    "training started if those did better or it has no such form. A wrapper round an unrolled "
    "network also tries those weights with the untrained form's tuned γ."
)


def worth_of(results: Results, method: str, setting: Setting, part: str = "") -> Worth | None:
    """None if the method is not trained at this setting. `part` may be "median_" or "worst_"."""
    return worth_among(_seeds(results, method, setting), method, part)


def families(results: Results) -> dict[str, list[str]]:
    """The trained networks, grouped under their untrained form. One without a form is alone."""
    found: dict[str, list[str]] = {}
    for method in results.methods:
        rows = [each.rows[method] for each in results.samples if method in each.rows]
        if any(row.get("parameters") for row in rows):
            found.setdefault(rows[0].get("untrained", method), []).append(method)
    return found


def verdicts(results: Results) -> list[str]:
    """A paragraph for each family, about the member that learns most. It need not be the best."""

    def size(method: str) -> int:
        return max(each.rows.get(method, {}).get("parameters", 0) for each in results.samples)

    sentences, is_unclear = [], False
    for members in families(results).values():
        method = max(members, key=size)
        worths = {at: each for at in results.settings if (each := worth_of(results, method, at))}
        is_unclear |= any(abs(each.mean) <= (each.margin or -1) for each in worths.values())
        places = {_where(at): _seeds(results, method, at) for at in worths}
        sentences.append(verdict(method, places, results.titles))
    if not sentences:
        return []
    if len(results.seeds) == 1:
        return [*sentences, "One seed cannot say how certain that is."]
    mean = f"the mean of {len(results.seeds)} seeds"
    doubt = " Where it includes 0, these seeds do not show that learning helps." * is_unclear
    return [*sentences, f"Each ± is a {CONFIDENCE:.0%} confidence interval for {mean}.{doubt}"]


def _seeds(results: Results, method: str, setting: Setting) -> Seeds:
    return [each.rows for each in results.at(setting, method)]


def _where(setting: Setting) -> str:
    return f" at {in_words(setting)}".replace("at no noise", "with no noise") if setting else ""
