"""Training in one call: `fit` for unrolled networks, and `learn_dictionary` for an autoencoder."""

from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch.utils.data import DataLoader

from torch_iista.autoencoder import SparseAutoencoder, check_sizes
from torch_iista.autoencoder.objectives import usual_steps
from torch_iista.autoencoder.starts import start_from
from torch_iista.lightning.checkpoints import AtomicCheckpoints, SaveEachEpoch
from torch_iista.lightning.data import Experiment
from torch_iista.lightning.data.pairs import Loaded
from torch_iista.lightning.data.unlabelled import signal_data
from torch_iista.lightning.dictionary_module import DictionaryModule
from torch_iista.lightning.module import UnrolledModule
from torch_iista.lightning.trainer import fit_quietly, listed
from torch_iista.support.tensors import Array

#: However short the training, a `DataLoader` that may have no end is read this far.
_FEWEST_BATCHES = 1000


def fit(
    model: UnrolledModule, data: Experiment | DataLoader[Any], steps: int, **trainer: Any
) -> dict[str, Any]:
    """Trains without printing or writing anything, and returns the networks by name.

    A second call goes on from the weights that the first one kept.

    Args:
        model: The networks to train.
        data: The experiment that gives the batches and the validation signals, or a `DataLoader`
            of pairs (y, target). A loader is read once, into memory, and a tenth of it is used for
            validation. The named networks then get a matrix that is fitted to its pairs.
        steps: The number of batches to train on.
        **trainer: Further arguments for Lightning's `Trainer`.

    Returns:
        Each network at its best validated weights, in evaluation mode.

    >>> from torch_iista.lightning import Synthetic
    >>> data = Synthetic(m=10, n=20, validation_size=8, test_size=8)
    >>> net = fit(UnrolledModule(["iista"], depth=2), data, steps=3)["iista"]
    >>> net(data.test.y).shape
    torch.Size([8, 20])
    """
    if isinstance(data, DataLoader):
        most = max(2 * steps, _FEWEST_BATCHES)
        with suppress(TypeError):
            most = len(data)
        data = Loaded(data, most, bool(model.hparams["networks"]))
    fit_quietly(model, data, steps, **trainer)
    return model.named_nets()


@torch.inference_mode(False)
def learn_dictionary(
    signals: Any,
    atoms: int,
    nonzeros: float,
    *,
    aim: str = "fit",
    mask: Any = None,
    nonnegative: bool = True,
    nonnegative_atoms: bool = False,
    per_signal: bool = False,
    steps: int | None = None,
    batch_size: int = 256,
    seed: int = 0,
    depth: int = 4,
    bias: bool | None = None,
    start: Array | None = None,
    learning_rate: float | None = None,
    checkpoint: str | PathLike[str] | None = None,
    **trainer: Any,
) -> SparseAutoencoder:
    """Learns a dictionary in which each signal is a sum of a few atoms.

    The signals may have any scale and offset. It gives a `ConvergenceWarning` if the codes end
    with a mean number of non-zeros that is more than 5% from `nonzeros`.

    Args:
        signals: Signals as rows: an array or a tensor (..., features), a memory-mapped array, the
            path of a `.npy` file, or an iterable of batches such as a generator or a `DataLoader`.
        atoms: The number of atoms in the dictionary.
        nonzeros: The mean number of atoms in a code.
        aim: "fit" for the least error, or "features" for atoms that each stand for one cause of the
            signals. Codes then keep only what stands out from the residual, so their mean number
            of atoms may be below `nonzeros`, without a warning.
        mask: False for the signals to leave out, such as padding, in `signals.shape[:-1]`.
            For batches, give an iterable with a mask for each, or a function from item to mask.
        nonnegative: Whether to keep the codes non-negative.
        nonnegative_atoms: Whether to keep the atoms non-negative, as spectra are. Training then
            starts from the purest signals, weighs faint and strong ones alike, and gives each its
            exact code of at most `nonzeros` atoms, rounded up. The mean may end below `nonzeros`.
        per_signal: Whether `nonzeros` is a limit for each code, not a mean.
        steps: The number of batches to train on. None is 1,500, or more if each atom would then
            be used under 5,000 times, or fewer for a few hundred signals or for a few
            non-negative atoms.
        batch_size: The signals in a batch, for each process.
        seed: Decides all that is random.
        depth: The number of layers in the encoder.
        bias: Whether to learn an offset that is added to every signal. None learns one unless the
            atoms are non-negative, since it would take a part of each of them.
        start: A dictionary (features, atoms) to start from. None starts from some of the signals.
        learning_rate: The peak of Adam's rate for the atoms. None suits it to the width of the
            signals and the number of steps.
        checkpoint: A file in which to keep the state of training, every 100 steps. If it exists,
            training goes on from it, and the signals and the other arguments must be the same.
        **trainer: Further arguments for Lightning's `Trainer`, such as `accelerator="gpu"`.

    Returns:
        The coder, on the CPU and in evaluation mode.

    >>> import torch
    >>> coder = learn_dictionary(torch.randn(500, 8), atoms=16, nonzeros=2, steps=5)
    >>> coder.atoms.shape
    torch.Size([8, 16])
    """
    check_sizes(nonzeros, atoms, steps=1 if steps is None else steps, batch_size=batch_size)
    options = atoms, nonzeros, depth, nonnegative, per_signal, bias, learning_rate
    module = DictionaryModule(*options, nonnegative_atoms=nonnegative_atoms, aim=aim)
    data = signal_data(signals, batch_size, seed=seed, mask=mask)
    if torch.is_inference_mode_enabled():
        raise ValueError(
            "the generator of signals yields inside `with torch.inference_mode()`, which stays on "
            "and prevents training: yield after that block, or decorate the generator with it"
        )
    module.build(data)
    if start is not None:
        start_from(module.coder, start, nonnegative_atoms)
    steps = steps or usual_steps(data.count, atoms, nonzeros, batch_size, nonnegative_atoms)
    if checkpoint is not None:
        trainer |= {
            "callbacks": [*listed(trainer.get("callbacks")), SaveEachEpoch(Path(checkpoint))],
            "enable_checkpointing": True,
            "plugins": [*listed(trainer.get("plugins")), AtomicCheckpoints()],
        }
        if Path(checkpoint).exists():
            trainer["ckpt_path"] = checkpoint
    fit_quietly(module, data, steps, **trainer)
    return module.coder.cpu().eval()
