"""One form for everything that a report compares, so that all are run and timed alike."""

import inspect
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor, nn

from torch_iista.network import UnrolledNet

#: A method quicker than this many seconds is timed again, since one short timing is noisy.
_RETIMED_UNDER = 0.3


@dataclass(frozen=True)
class Estimate:
    """What a method found, its mean number of iterations, and anything a reader should know."""

    x: Tensor
    iterations: float | None = None
    remark: str = ""
    #: If x has been decoded into signals, the mean number of atoms in one.
    nonzeros: float | None = None
    #: If the method runs until it converges, the share of the signals for which it did.
    converged: float | None = None


@dataclass(frozen=True)
class Method:
    """A map from measurements (B, m) to an estimate. `iterates` gives x at every depth."""

    name: str
    setting: str
    run: Callable[[Tensor], Estimate]
    iterates: Callable[[Tensor], Tensor] | None = None
    #: The network that it runs, if it is one.
    net: UnrolledNet | None = None

    @classmethod
    def of_network(cls, name: str, setting: str, net: nn.Module) -> "Method":
        iterates = partial(net, all_layers=True) if takes(net, "all_layers") else None
        if not isinstance(net, UnrolledNet):
            return cls(name, setting, lambda y: Estimate(net(y)), iterates)
        return cls(name, setting, lambda y: Estimate(net(y), net.depth), iterates, net)

    def then(self, decode: Callable[[Tensor], Tensor]) -> "Method":
        """This method, with its codes turned into signals."""

        def run(y: Tensor) -> Estimate:
            estimate = self.run(y)
            nonzeros = estimate.x.count_nonzero().item() / len(y)
            return replace(estimate, x=decode(estimate.x), nonzeros=nonzeros)

        return Method(self.name, self.setting, run)

    @torch.no_grad()
    def timed(self, y: Tensor) -> tuple[Estimate, float]:
        """The estimate, and microseconds a signal once compiling and factorising are done."""
        self.run(y[:2])
        times: list[float] = []
        while not times or (len(times) < 3 and times[-1] < _RETIMED_UNDER):
            start = time.perf_counter()
            estimate = self.run(y)
            times.append(time.perf_counter() - start)
        return estimate, 1e6 * min(times) / len(y)


def takes(net: nn.Module, option: str) -> bool:
    """Whether a network's `forward` has this option of `UnrolledNet`'s."""
    parameters = inspect.signature(net.forward).parameters
    hands_on = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return option in parameters or (hands_on and isinstance(net, UnrolledNet))


def unrolled_in(net: nn.Module) -> list[UnrolledNet]:
    """The network itself, or those that it wraps."""
    return [each for each in net.modules() if isinstance(each, UnrolledNet)]
