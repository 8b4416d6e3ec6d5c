"""Networks and baselines side by side, where only the signals are known and not their codes."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_iista.evaluation.methods import Estimate, Method
from torch_iista.evaluation.report import Report
from torch_iista.evaluation.scoring import Scoring


def linear_estimator(y: Tensor, signals: Tensor) -> Method:
    """The affine map from y to the signal that has the least squared error on these pairs.

    >>> y = torch.tensor([[0.0], [1.0], [2.0]])
    >>> linear_estimator(y, 2 * y + 1).run(torch.tensor([[5.0]])).x
    tensor([[11.]])
    """
    centre, mean = y.mean(0), signals.mean(0)
    # Directions that hold only float32 rounding would otherwise be fitted too.
    inverse = torch.linalg.pinv((y - centre).double(), rtol=1e-6)
    weights = (inverse @ (signals - mean).double()).to(y.dtype)
    setting = f"least squares on {len(y):,} training draws"
    return Method("linear", setting, lambda y: Estimate((y - centre) @ weights + mean))


@torch.no_grad()
def compare_restoration(
    title: str,
    methods: Sequence[Method],
    y: Tensor,
    signals: Tensor,
    scoring: Scoring | None = None,
) -> tuple[Report, dict[str, Tensor]]:
    """Each method's scores, sparsity and time on the test measurements, and its estimates."""
    report, estimates = Report(title), {}
    for method in methods:
        estimate, microseconds = method.timed(y)
        row = {"nonzeros": estimate.nonzeros, "microseconds": microseconds}
        report.add(method, estimate, **row | (scoring or Scoring()).row(estimate.x, signals))
        estimates[method.name] = estimate.x
    report.notes.append("The Lasso's λ did best on validation signals.")
    return report, estimates
