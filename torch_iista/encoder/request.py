"""The arguments of `sparse_encode`, checked and flattened."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_iista.operators import Matrix, MatrixFree, Operator, as_operator
from torch_iista.operators.real import InRealParts
from torch_iista.support.tensors import (
    as_tensor,
    for_each_signal,
    real_parts,
    require_finite,
    widened,
)


@dataclass(frozen=True)
class Request:
    """Each tensor has one row for each signal, but a mask that all signals share has one row.

    Attributes:
        y: in the operator's dtype, and 0 where it is not measured.
        given: the dtype that y came in, whose rounding a fit cannot undo.
        given_atoms: the dtype that A came in, whose rounding blurs how its rows depend.
        is_in_parts: whether y holds the `real_parts` of complex signals, whose codes are real.
        rough: codes that a layer has found already, which spare the search its own layer.
    """

    operator: Operator
    y: Tensor
    batch_shape: tuple[int, ...]
    given: torch.dtype
    given_atoms: torch.dtype
    mask: Tensor | None
    nonzeros: Tensor | None
    noise: Tensor | None
    lam: Tensor | None
    start: Tensor | None
    nonnegative: bool
    thorough: bool
    is_in_parts: bool = False
    rough: Tensor | None = None

    @classmethod
    def of(
        cls,
        A: Any,
        y: Any,
        mask: Any,
        nonzeros: Any,
        noise: Any,
        lam: Any,
        start: Any,
        nonnegative: bool,
        thorough: bool,
    ) -> "Request":
        if not isinstance(thorough, bool | np.bool_):
            raise TypeError(f"thorough must be True or False, not {thorough!r}")
        if not thorough and nonzeros is None and noise is None:
            raise ValueError(
                "thorough=False is one greedy pass, which needs nonzeros or noise to say when to "
                "stop" + ("" if lam is None else ", and cannot solve the Lasso that lam asks for")
            )
        if lam is not None and (nonzeros is not None or noise is not None):
            other = "noise" if nonzeros is None else "nonzeros"
            raise ValueError(f"lam asks for the Lasso, which cannot also take {other}")
        if isinstance(y, list | tuple) and any(map(np.ma.is_masked, y)):
            y = np.ma.stack(y)
        present = ~np.ma.getmaskarray(y) if np.ma.is_masked(y) else None
        y = as_tensor(y if present is None else y.filled(0), "y")
        unbound = as_operator(A)
        operator = unbound.bind(y)
        y = operator.broadcast(y)
        batch, signal = y.shape[: -operator.signal_ndim], y.shape[-operator.signal_ndim :]
        count, given = math.prod(batch), y.dtype if y.dtype.to_real() == torch.float32 else None

        masks = [_mask(each, y, len(signal)) for each in (mask, present) if each is not None]
        seen = masks[0] & masks[-1] if masks else None
        y = (y if seen is None else y.where(seen, 0)).to(operator.signal_dtype)
        try:
            require_finite(y, "y")
        except ValueError as error:
            raise ValueError(f"{error}. If it was not measured, say so with mask") from None
        if is_in_parts := y.is_complex() and (nonnegative or not operator.dtype.is_complex):
            seen = None if seen is None else torch.cat([seen.expand(y.shape)] * 2, -1)
            operator, y = _in_real_parts(operator), real_parts(y)
            signal = y.shape[len(batch) :]
        if isinstance(operator, Matrix) and operator.A.shape[:-2] not in ((), batch):
            operator = Matrix(operator.A.expand(*batch, -1, -1))  # the search keeps one for each
        if seen is not None:
            seen = seen.expand(y.shape).reshape(count, math.prod(signal))
            seen = seen[:1] if (seen == seen[:1]).all() else seen
            seen = None if seen.all() else widened(seen) != 0

        code = operator.code_shape
        values = {"nonzeros": nonzeros, "noise": noise, "lam": lam}
        told = {name: _for_each_signal(value, name, batch, y) for name, value in values.items()}
        if is_in_parts and told["noise"] is not None:
            told["noise"] = told["noise"] / math.sqrt(2)
        if (counts := told["nonzeros"]) is not None:
            if (counts != counts.round()).any():
                raise ValueError("nonzeros must be a whole number, or one for each signal")
            told["nonzeros"] = counts.clamp(max=math.prod(code)).long()
        if start is not None:
            start = as_tensor(start, "start").detach()
            if start.shape != batch + code:
                raise ValueError(
                    f"start must have shape {(*batch, *code)}, not {tuple(start.shape)}"
                )
            if start.is_complex() and not y.is_complex():
                raise ValueError("start is complex, but the codes are real")
            require_finite(start, "start")
            start = widened(start.to(y)).reshape(count, math.prod(code))
        y = y.reshape(count, *signal)
        if count and not operator.can_select:
            operator = _selectable(operator, y, batch)
        rules: dict[str, Any] = {**told, "nonnegative": nonnegative, "thorough": bool(thorough)}
        rules["is_in_parts"] = is_in_parts
        return cls(operator, y, batch, given or y.dtype, unbound.dtype, seen, start=start, **rules)


def _in_real_parts(operator: Operator) -> Operator:
    matrix = operator.as_matrix()
    return matrix.in_real_parts if isinstance(matrix, Matrix) else InRealParts(operator)


def _selectable(operator: Operator, y: Tensor, batch: tuple[int, ...]) -> MatrixFree:
    """An operator that has not said whether it differs by signal, as one that finds that out."""
    code, signal = operator.code_shape, y.shape[1:]
    wrap = partial(MatrixFree, code_shape=code, dtype=y.dtype, device=y.device)
    with suppress(ValueError, RuntimeError):  # it may take only the whole batch
        return wrap(operator, operator.adjoint).bind(y)
    return wrap(
        lambda x: operator(x.reshape(batch + code)).reshape(y.shape),
        lambda r: operator.adjoint(r.reshape(batch + signal)).reshape(len(y), *code),
        signals=len(y),
    )


def _mask(mask: Any, y: Tensor, signal_ndim: int) -> Tensor:
    mask = as_tensor(mask, "mask").to(y.device)
    if mask.dtype != torch.bool and not ((mask == 0) | (mask == 1)).all():
        raise ValueError("mask must hold only True and False, or 1 and 0")
    pairs = zip(reversed(mask.shape), reversed(y.shape), strict=False)
    fits = 1 <= mask.ndim <= y.ndim and all(own in (1, size) for own, size in pairs)
    if not fits or mask.shape[-1] != y.shape[-1]:
        raise ValueError(
            f"mask must have y's shape {tuple(y.shape)}, or that of one signal "
            f"{tuple(y.shape[-signal_ndim:])}, not {tuple(mask.shape)}"
        )
    return mask != 0


def _for_each_signal(value: Any, name: str, batch: tuple[int, ...], y: Tensor) -> Tensor | None:
    """One number, or (..., 1), as a flat tensor in double precision."""
    if value is None:
        return None
    return widened(for_each_signal(value, name, batch)).to(widened(y.new_empty(0)).device).flatten()
