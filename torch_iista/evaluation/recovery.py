"""Networks and baselines side by side, on signals whose true codes are known."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_iista.evaluation.baselines import Baselines
from torch_iista.evaluation.methods import Estimate, Method
from torch_iista.evaluation.metrics import SUPPORT_THRESHOLD, nmse_db, precision_recall
from torch_iista.evaluation.plots import nmse_by_layer
from torch_iista.evaluation.refit import refit
from torch_iista.evaluation.report import Report

#: Signals whose iterates are held at once.
_CHUNK = 256
_GAINS = "I-ISTA with fixed and with learned gains"


@torch.no_grad()
def compare_recovery(
    learned: Sequence[Method],
    baselines: Baselines,
    depth: int,
    y: Tensor,
    x: Tensor,
    learned_iista: Sequence[Method] = (),
) -> Report:
    """NMSE, support and time of every method on the test measurements y of the codes x.

    Trained networks of `IISTALayer` go in `learned_iista`, to be set beside its fixed gains.
    """
    report = Report("Sparse recovery on held-out signals")
    iista = [baselines.classical(depth), baselines.analytic(depth), *learned_iista]
    report.first_table = _GAINS, [method.name for method in iista]
    # VAMP's prior is of real, independent entries, and only such codes have kernels to converge on.
    is_plain = baselines.groups is None and not x.is_complex()
    unlayered = [baselines.lasso(), baselines.refitted_lasso(), baselines.untrained()]
    for method in (
        *iista,
        *learned,
        *([baselines.vamp(depth)] if is_plain else []),
        baselines.ista(depth),
        baselines.fista(depth),
        *(map(baselines.converged, (False, True)) if is_plain else []),
        *unlayered,
    ):
        estimate, microseconds = method.timed(y)
        report.add(method, estimate, **_scores(estimate.x, x), microseconds=microseconds)
        if method.iterates:
            report.methods[method.name]["nmse_db_by_layer"] = _by_layer(method, y, x)
    best = Estimate(refit(baselines.A, y, x != 0))
    told = Method("oracle", "least squares on the true support", lambda _: best)
    report.add(told, best, **_scores(best.x, x))

    rows = report.methods
    curves = {
        name: row["nmse_db_by_layer"] for name, row in rows.items() if "nmse_db_by_layer" in row
    }
    levels = {each.name: rows[each.name]["nmse_db"] for each in (*unlayered, told)}
    report.figures[_GAINS] = nmse_by_layer({each.name: curves[each.name] for each in iista}, {})
    report.figures["NMSE after each layer"] = nmse_by_layer(curves, levels)
    report.notes += [
        "NMSE is the summed squared error over the summed squared codes, so a few hard signals "
        "can decide it.",
        f"For precision and recall, an entry counts as found if it exceeds {SUPPORT_THRESHOLD:.1%} "
        "of its signal's largest true entry. The column of non-zeros (L0) counts every entry that "
        "is not exactly 0.",
        "VAMP is told the density and size of the true codes and the level of the noise. It "
        "returns an average over all possible codes, so few of its entries are exactly 0."
        if is_plain
        else "VAMP and I-ISTA run to convergence are left out for complex codes and for groups. "
        "sparse_encode is not told of groups.",
        "The refitted Lasso is least squares on the entries that the Lasso selects.",
        f"Each tuned setting, such as λ, gave the lowest NMSE on {len(baselines.y)} "
        "validation signals.",
        "Times are for the whole test set as one batch on the CPU. ISTA, FISTA, VAMP and the "
        "LISTA family run in plain PyTorch. The other methods can use compiled kernels.",
    ]
    return report


def _scores(estimate: Tensor, x: Tensor) -> dict[str, float]:
    precision, recall = precision_recall(estimate, x)
    return {
        "nmse_db": nmse_db(estimate, x),
        "precision": precision,
        "recall": recall,
        "nonzeros": estimate.count_nonzero().item() / len(estimate),
    }


def _by_layer(method: Method, y: Tensor, x: Tensor) -> list[float]:
    assert method.iterates is not None
    errors = [
        (method.iterates(measured) - codes).abs().double().square().sum((1, 2))
        for measured, codes in zip(y.split(_CHUNK), x.split(_CHUNK), strict=True)
    ]
    return (10 * (torch.stack(errors).sum(0) / x.abs().double().square().sum()).log10()).tolist()
