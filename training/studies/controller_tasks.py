"""The tasks of `controller.py`, each method's settings, and a cache of the trained networks.

The settings were chosen on simulated signals that are in no test set. On each task, the steps give
the CNN about the controller's time, or more. The cache knows only these settings, so empty it after
any change to the code.
"""

import hashlib
import re
import time
from dataclasses import dataclass, field
from functools import partial
from runpy import run_path
from typing import Any

import torch
from comparisons import ROOT, RUNS
from torch import Tensor

from torch_iista.lightning import Simulated, Synthetic, UnrolledModule, fit

SIMULATORS, LINES, RIVALS = (
    run_path(str(ROOT / f"training/{name}.py")) for name in ("simulators", "lines", "rivals")
)
NO_INTEGRAL = {"k_i": 0.0, "learn": ["alpha", "tau", "lambda0", "gamma", "rho", "rise", "kappa"]}


@dataclass(frozen=True)
class Plan:
    steps: int
    #: The arguments of `UnrolledModule`, and those of the controller or of the CNN.
    model: dict[str, Any]
    shape: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Task:
    data: partial[Any]
    controller: Plan
    cnn: Plan | None = None
    #: For the network without a controller, whose gains have settled after these steps.
    gains: Plan | None = None


def line_likelihood(estimate: Tensor, frequencies: Tensor) -> Tensor:
    """A Poisson loss, with the smoothed sizes as the rates of a narrow bump at each line."""
    apart = (frequencies[..., None] - LINES["GRID"] + 0.5) % 1 - 0.5
    bumps = (torch.exp(-0.5 * (250 * apart) ** 2) * (frequencies[..., None] > -1)).sum(1)
    sizes = estimate.abs()
    rates = (sizes.roll(1, -1) + 2 * sizes + sizes.roll(-1, -1)) / 4 + 0.01
    return 100 * (rates - bumps * rates.log()).mean()


def _simulated(matrix: str, simulate: str) -> partial[Any]:
    return partial(Simulated, SIMULATORS[matrix], SIMULATORS[simulate])


def _unrolled(depth: int, all_layers: float, rate: float, weights: float = 0.006) -> dict[str, Any]:
    rates = {"learning_rate": rate, "weight_learning_rate": weights}
    return {"depth": depth, "all_layers": all_layers} | rates


_MISSED = {"metrics": {"missed": LINES["missed"]}, "monitor": "missed"}
_CNN = {"weight_learning_rate": 0.008}, {"width": 16, "blocks": 8}
TASKS = {
    "runs": Task(
        _simulated("GAUSSIAN", "runs"),
        Plan(1700, _unrolled(28, 0.5, 0.02, 0.008), {"reach": 1, "circular": True}),
        Plan(8500, _CNN[0], _CNN[1] | {"circular": True}),
        Plan(1500, _unrolled(28, 0, 0.03)),
    ),
    "emitters": Task(
        _simulated("BLUR", "emitters"),
        Plan(3000, _unrolled(16, 0.1, 0.02)),
        Plan(10500, *_CNN),
        Plan(1500, _unrolled(16, 0, 0.03)),
    ),
    "seismic": Task(
        _simulated("RICKER", "seismic"),
        Plan(2400, _unrolled(20, 0.3, 0.015)),
        Plan(10500, *_CNN),
        Plan(1500, _unrolled(20, 0, 0.03)),
    ),
    "lines": Task(
        partial(Simulated, LINES["A"], LINES["simulate"], batch_size=32),
        Plan(
            1600, _unrolled(12, 0, 0.03) | _MISSED | {"loss": line_likelihood}, {"circular": True}
        ),
        Plan(2700, _MISSED | {"loss": LINES["loss"]}, {"width": 32, "blocks": 6}),
        Plan(600, _MISSED | {"loss": LINES["loss"], "depth": 20}),
    ),
    "independent": Task(
        partial(Synthetic, m=250, n=500, snr_db=20, batch_size=32),
        Plan(500, _unrolled(16, 0, 0.02) | {"tune_gamma": True}, {"reach": 0}),
    ),
}


def data_of(name: str, seed: int) -> Any:
    return TASKS[name].data(seed=seed, steps_per_epoch=250)


def plan_of(name: str, method: str) -> Plan | None:
    task = TASKS[name]
    if method in ("untrained", "gains"):
        return task.gains or task.controller
    if method != "controller" and not task.cnn:  # such a task is only for the README's table
        return None
    return task.cnn if method == "CNN" else task.controller


def trained(name: str, method: str, seed: int) -> tuple[Any, float]:
    """A network, and the minutes of one core that it took, with validation and the search for γ."""
    plan, start = plan_of(name, method), time.process_time()
    assert plan is not None
    mark = hashlib.sha256(re.sub(" at 0x[0-9a-f]+", "", repr(plan)).encode()).hexdigest()[:8]
    path = RUNS / "controller" / f"{name} {method} {seed} {mark}.pt"
    data = data_of(name, seed)
    torch.manual_seed(seed)
    if method == "CNN":
        cnn = RIVALS["ResidualCNN"](data.A, nonnegative=data.nonnegative, **plan.shape)
        module = UnrolledModule([], nets={"cnn": cnn}, **plan.model)
    elif method in ("untrained", "gains"):
        module = UnrolledModule(["self_tuning"], **plan.model)
    else:
        layer = {"controller": plan.shape} | (NO_INTEGRAL if method == "no integral" else {})
        module = UnrolledModule(["controlled"], layer_args={"controlled": layer}, **plan.model)
    module.hparams["keep_going"] = True  # one that collapses is scored at its best weights
    is_cached = path.exists()
    if is_cached:  # the weights hold γ
        module.hparams["tune_gamma"] = False
    module.build(data)
    (net,) = module.nets.values()
    if not is_cached:
        if method != "untrained":
            fit(module, data, plan.steps)
            for failure in module.keeper.failures.values():
                print(path.stem, failure, flush=True)
        path.parent.mkdir(parents=True, exist_ok=True)
        torch.save([net.state_dict(), (time.process_time() - start) / 60], path)
    weights, minutes = torch.load(path)
    net.load_state_dict(weights)
    return net.eval(), minutes
