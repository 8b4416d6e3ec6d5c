"""How far the `CONVERGED` of `solve` can be trusted. Writes the tables of docs/solving.md."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import product
from statistics import median

import torch
from pages import publish
from trust_cases import CODES, MATRICES, SIMILAR, Case

from torch_iista import (
    AdaptiveIISTALayer,
    FISTALayer,
    IISTALayer,
    LeastSquares,
    Reason,
    solve,
)
from torch_iista.layers import Layer

SEEDS, COPIES, MAX_ITER = (0, 1, 2), 8, 1000
SELF_TUNING = partial(IISTALayer, self_tuning=True)
#: Each row's layer, and whether it is told the noise.
ROWS: dict[str, tuple[Callable[..., Layer], bool]] = {
    "self-tuning": (SELF_TUNING, False),
    "self-tuning, told the noise": (SELF_TUNING, True),
    "adaptive": (AdaptiveIISTALayer, False),
    "adaptive, told the noise": (AdaptiveIISTALayer, True),
    "two-sided, whitened": (partial(IISTALayer, two_sided=True, whiten=True), False),
    "the paper's form": (IISTALayer, False),
    "the Lasso, by FISTA": (FISTALayer, False),
}


def cases(seed: int, matrices: Iterable[str] = MATRICES, copies: int = COPIES) -> Iterator[Case]:
    """Every kind of code under every matrix. The two precisions alternate, and swap by seed."""
    for (row, matrix), (column, code) in product(enumerate(matrices), enumerate(CODES)):
        dtype = (torch.float32, torch.float64)[(row + column + seed) % 2]
        yield Case.draw(matrix, code, dtype, copies, 100 * seed + len(CODES) * row + column)


def shares(
    drawn: Iterable[Case], layer: Callable[..., Layer], is_told: bool, refine: bool = False
) -> list[float]:
    """The codes that are right, that are trusted, that are trusted wrongly, and doubted wrongly."""
    total: Counter[str] = Counter()
    for case in drawn:
        problem = LeastSquares(case.A, case.y, noise=case.noise if is_told else None)
        found = solve(problem, layer(prox=case.prox), max_iter=MAX_ITER, warn=False, refine=refine)
        is_trusted, is_right = found.ended_as(Reason.CONVERGED), case.is_right(found.x)
        is_clear = is_right & (case.snr_db >= 15)
        total.update(
            signals=len(case.y),
            right=int(is_right.sum()),
            trusted=int(is_trusted.sum()),
            wrong=int(
                (is_trusted & case.is_wrong(found.x) & ~case.rivals_the_truth(found.x)).sum()
            ),
            clear=int(is_clear.sum()),
            doubted=int((is_clear & ~is_trusted).sum()),
        )
    pairs = ("right", "signals"), ("trusted", "signals"), ("wrong", "trusted"), ("doubted", "clear")
    return [total[part] / total[whole] for part, whole in pairs]


def row(name: str, matrices: Iterable[str], refine: bool = False) -> list[str]:
    layer, is_told = ROWS[name]
    seeds = SEEDS if layer is SELF_TUNING else SEEDS[:1]
    by_seed = [shares(cases(seed, matrices), layer, is_told, refine) for seed in seeds]
    name += ", with `refine`" * refine
    print(name, by_seed, flush=True)
    right, trusted, wrong, doubted = map(median, zip(*by_seed, strict=True))
    return [name, f"{right:.0%}", f"{trusted:.0%}", f"{wrong:.2%}", f"{doubted:.1%}"]


def main() -> None:
    header = ["right", "`CONVERGED`", "wrong, of those", "right but doubted"]
    ours = [*product([name for name in ROWS if ROWS[name][0] is SELF_TUNING], (False, True))]
    others = [(name, False) for name in ROWS if ROWS[name][0] is not SELF_TUNING]
    rows = [row(name, MATRICES, refine) for name, refine in ours + others]
    publish("solving.md", "trust", ["nine kinds of matrix", *header], rows)
    rows = [row(name, SIMILAR, refine) for name, refine in ours]
    publish("solving.md", "similar", ["similar atoms", *header], rows)


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
