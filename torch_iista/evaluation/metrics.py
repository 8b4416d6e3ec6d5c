"""How close an estimate is. Signals are rows."""

from torch import Tensor

from torch_iista.evaluation.refit import refit
from torch_iista.support.tensors import safe_divisor

#: An entry is in a signal's support if it exceeds this share of the largest true entry.
SUPPORT_THRESHOLD = 1e-3


def nmse_db(estimate: Tensor, truth: Tensor) -> float:
    """10·log₁₀(Σ‖x̂ − x‖² / Σ‖x‖²), each sum running over all signals.

    >>> round(nmse_db(Tensor([[1.1, 0.0]]), Tensor([[1.0, 0.0]])))
    -20
    """
    error = (estimate.detach() - truth).abs().double().square().sum()
    return 10 * (error / truth.abs().double().square().sum()).log10().item()


def each_nmse_db(estimate: Tensor, truth: Tensor) -> Tensor:
    """The NMSE of each signal. A signal that is all zeros has none, and is left out.

    >>> each_nmse_db(Tensor([[1.1], [0.5], [2.0]]), Tensor([[1.0], [0.0], [1.0]])).round().tolist()
    [-20.0, 0.0]
    """
    errors, sizes = (x.abs().double().square().sum(-1) for x in (estimate.detach() - truth, truth))
    return 10 * (errors / sizes)[sizes > 0].log10()


def psnr_db(estimate: Tensor, truth: Tensor) -> float:
    """−10·log₁₀ of the mean squared error, for pixels in [0, 1].

    >>> round(psnr_db(Tensor([0.1, 0.1]), Tensor([0.0, 0.0])))
    20
    """
    return -10 * (estimate.detach() - truth).double().square().mean().log10().item()


def explained_variance(estimate: Tensor, truth: Tensor) -> float:
    """1 − Σ‖ŷ − y‖² / Σ‖y − ȳ‖², where ȳ is the mean of the true signals.

    >>> explained_variance(Tensor([[1.0], [3.0]]), Tensor([[0.0], [4.0]]))
    0.75
    """
    truth = truth.double()
    error = (estimate.detach() - truth).square().sum()
    return 1 - (error / (truth - truth.mean(0)).square().sum()).item()


def precision_recall(estimate: Tensor, truth: Tensor) -> tuple[float, float]:
    """The share of the found support that is true, and of the true support that is found.

    >>> precision_recall(Tensor([[1.0, 1.0, 0.0]]), Tensor([[2.0, 0.0, 0.0]]))
    (0.5, 1.0)
    """
    threshold = SUPPORT_THRESHOLD * truth.abs().amax(-1, keepdim=True)
    found, true = estimate.abs() > threshold, truth.abs() > threshold
    hits = (found & true).sum()
    return (hits / safe_divisor(found.sum())).item(), (hits / safe_divisor(true.sum())).item()


def oracle(A: Tensor, y: Tensor, truth: Tensor) -> Tensor:
    """Least squares on each signal's true support. A is (m, n), y (B, m) and truth (B, n).

    >>> oracle(Tensor([[1.0, 0.0], [0.0, 1.0]]), Tensor([[3.0, 0.5]]), Tensor([[1.0, 0.0]]))
    tensor([[3., 0.]])
    """
    return refit(A, y, truth != 0)
