"""One method's row in a report on signals whose true codes are known."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_iista.evaluation.gains import gains_of
from torch_iista.evaluation.methods import Estimate, Method
from torch_iista.evaluation.metrics import each_nmse_db, nmse_db, oracle, precision_recall
from torch_iista.evaluation.report import described

#: A signal counts as recovered if its error is under 10% of its length.
RECOVERED_DB = -20.0
#: Signals whose iterates are held at once.
_CHUNK = 256


def row_of(method: Method, y: Tensor, x: Tensor) -> dict[str, Any]:
    """A method that diverges has an NMSE of NaN."""
    row: dict[str, Any] = {"name": method.name}
    if method.net:
        row["gains"] = gains_of(method.net)
    try:
        estimate, microseconds = method.timed(y)
        if method.iterates:
            row["nmse_db_by_layer"] = _by_layer(method, y, x)
    except FloatingPointError as error:
        return row | {"nmse_db": math.nan} | described(method, Estimate(x, remark=str(error)))
    scores = _scores(estimate.x, x) | {"microseconds": microseconds}
    return scores | described(method, estimate) | row


def oracle_row(A: Tensor, y: Tensor, x: Tensor) -> dict[str, Any]:
    told = {"name": "oracle", "iterations": None, "setting": "least squares on the true support"}
    return _scores(oracle(A, y, x), x) | told


def _scores(estimate: Tensor, x: Tensor) -> dict[str, float]:
    precision, recall = precision_recall(estimate, x)
    each = each_nmse_db(estimate, x)
    return {
        "nmse_db": nmse_db(estimate, x),
        "median_nmse_db": each.median().item(),
        "recovered": (each < RECOVERED_DB).double().mean().item(),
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
