"""One method's row in a report on recovery."""

import math

import torch
from torch import Tensor

from torch_iista.evaluation.gains import gains_of
from torch_iista.evaluation.methods import Estimate, Method
from torch_iista.evaluation.metrics import each_nmse_db, oracle, precision_recall
from torch_iista.evaluation.report import described
from torch_iista.evaluation.scoring import NMSE, Row, Scoring, as_rows

#: A signal counts as recovered if its error is under 10% of its length.
RECOVERED_DB = -20.0
#: Signals whose iterates are held at once, for the NMSE.
_CHUNK = 256


def row_of(
    method: Method, y: Tensor, x: Tensor, scoring: Scoring | None = None, are_codes: bool = True
) -> Row:
    """The scores against the targets x. Those of a method that diverges are NaN."""
    row: Row = {"name": method.name}
    scoring = scoring or Scoring()
    if method.net:
        row["gains"] = gains_of(method.net)
    try:
        estimate, microseconds = method.timed(y)
        scores = _scores(estimate.x, x, scoring, are_codes) | {"microseconds": microseconds}
        if method.iterates:
            row |= _by_layer(method, y, x, scoring, has_nmse=NMSE in scores)
    except FloatingPointError as error:
        failed = {scoring.monitor: math.nan, "scores": [scoring.monitor]}
        return row | failed | described(method, Estimate(x, remark=str(error)))
    return scores | described(method, estimate) | row


def oracle_row(A: Tensor, y: Tensor, x: Tensor, scoring: Scoring | None = None) -> Row:
    told = {"name": "oracle", "iterations": None, "setting": "least squares on the true support"}
    return _scores(oracle(A, y, x), x, scoring or Scoring(), are_codes=True) | told


def _scores(estimate: Tensor, x: Tensor, scoring: Scoring, are_codes: bool) -> Row:
    row = {"nonzeros": estimate.count_nonzero().item() / len(estimate)}
    if are_codes and estimate.shape == x.shape:
        found, true = as_rows(estimate), as_rows(x)
        row["precision"], row["recall"] = precision_recall(found, true)
        row["recovered"] = (each_nmse_db(found, true) < RECOVERED_DB).double().mean().item()
    return row | scoring.row(estimate, x)


def _by_layer(method: Method, y: Tensor, x: Tensor, scoring: Scoring, has_nmse: bool) -> Row:
    assert method.iterates is not None
    curves, errors = {}, []
    size = len(y) if scoring.metrics else _CHUNK  # a user's metric need not add up over chunks
    for measured, codes in zip(y.split(size), x.split(size), strict=True):
        layers = method.iterates(measured)
        curves = {name: [scoring.value(name, at, x) for at in layers] for name in scoring.metrics}
        if has_nmse:
            errors.append(torch.stack([_energy(at - codes) for at in layers]))
    if has_nmse:
        curves = {NMSE: (10 * (torch.stack(errors).sum(0) / _energy(x)).log10()).tolist()} | curves
    return {f"{name}_by_layer": curve for name, curve in curves.items()}


def _energy(x: Tensor) -> Tensor:
    return x.abs().double().square().sum()
