"""Stores what a release writes, with its results, for `test_stored.py` to open.

Run it with that release on the path:  PYTHONPATH=RELEASE python tests/released/write.py FOLDER
"""

import inspect
import json
import pickle
import pkgutil
import shutil
import sys
import tempfile
from contextlib import chdir
from functools import partial
from importlib import import_module
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile

import numpy as np
import torch
from lightning.pytorch import Callback

import torch_iista as ti
from torch_iista import lightning, sklearn

#: The arguments of `learn_dictionary` that the stored checkpoint belongs to.
LEARNING = {"atoms": 8, "nonzeros": 2, "steps": 110, "batch_size": 8, "depth": 2}
#: The forms of `IISTALayer` beside the paper's.
FORMS = {
    "whitened": {"whiten": True},
    "two_sided": {"two_sided": True, "leak": 0.2, "mu": 0.1},
    "two_sided_whitened": {"two_sided": True, "whiten": True, "gamma": ti.Relative(0.05)},
    "two_sided_groups": {"two_sided": True, "whiten": True, "prox": ti.GroupSparsity(2)},
    "paper_groups": {"prox": ti.GroupSparsity(2)},
}
SELF_TUNING = {
    "self_tuning": {},
    "self_tuning_damped": {"gamma": ti.Relative(0.05), "nonnegative": True},
    "self_tuning_groups": {"prox": ti.GroupSparsity(2)},
}
#: The comparison whose folder is stored with one seed finished, and the other at its checkpoint.
COMPARISON = {
    "model": {"networks": ["self_tuning", "lista"], "depth": 2},
    "data": {"m": 6, "n": 8, "snr_db": 30, "validation_size": 8, "test_size": 8},
    "trainer": {"max_steps": 4},
}


def networks(A):
    for name in ti.__all__:
        if name.endswith("Layer"):
            layer = getattr(ti, name)(*[2] * (name == "BudgetIISTALayer"))
            yield name, ti.UnrolledNet(A, layer, 2)
    net = partial(ti.UnrolledNet, layer=ti.IISTALayer(), depth=2)
    yield "learned", net(A, tied=True, learn_dictionary=True, sensing=torch.randn(6, 6))
    yield "logistic", net(A, problem=ti.Logistic)
    yield "loss", net(A, problem=partial(ti.SmoothLoss, loss=torch.mul, curvature=1.0))
    yield "groups", net(A, layer=ti.ISTALayer(prox=ti.GroupSparsity(2)))
    if hasattr(ti, "AtMost"):
        yield "at_most", net(A, layer=ti.ISTALayer(prox=ti.AtMost(2), learn=False), checkpoint=True)
    for name, dim in (("adaptive_groups", -1), ("adaptive_joint", -2)):
        layer = ti.AdaptiveIISTALayer(rho=ti.Relative(0.6), prox=ti.GroupSparsity(2, dim))
        yield name, net(A, layer=layer)
    yield "nonnegative", net(A, layer=ti.AdaptiveIISTALayer(nonnegative=True))
    yield "filters", net(ti.Convolution(torch.randn(2, 4, 3)), learn_dictionary=True)
    yield "functions", net(ti.MatrixFree(torch.neg, torch.neg, 6))
    if hasattr(ti.IISTALayer, "two_sided"):
        for name, options in FORMS.items():
            yield name, net(A, layer=ti.IISTALayer(**options), depth=4)
    if hasattr(ti.IISTALayer, "self_tuning"):
        for name, options in SELF_TUNING.items():
            yield name, net(A, layer=ti.IISTALayer(self_tuning=True, **options), depth=4)
        similar = (-((torch.arange(6.0)[:, None] - torch.linspace(0, 5, 8)) ** 2) / 12).exp()
        yield "lista_similar_atoms", net(similar, layer=ti.LISTALayer())


def call(model, y):
    """What a stored model gives for the signals y."""
    if hasattr(model, "transform"):
        return model.transform(y.numpy())
    with torch.no_grad():
        return model(y).numpy()


def exported():
    """The `__all__` of each package that has one."""
    packages = [
        each.name for each in pkgutil.walk_packages(ti.__path__, "torch_iista.") if each.ispkg
    ]
    modules = map(import_module, ["torch_iista", "torch_iista.sklearn", *packages])
    return {each.__name__: each.__all__ for each in modules if hasattr(each, "__all__")}


def signatures():
    """The arguments of each function, class and method whose name has no underscore before it."""
    found = {}
    for each in pkgutil.walk_packages(ti.__path__, "torch_iista."):
        if each.name.split(".")[-1] in ("__main__", "saelens") or "kernels" in each.name:
            continue
        for name, held in vars(import_module(each.name)).items():
            if name.startswith("_") or getattr(held, "__module__", None) != each.name:
                continue
            members = vars(held) if inspect.isclass(held) else {}
            for path in [name, *(f"{name}.{m}" for m in members if not m.startswith("_"))]:
                found[f"{each.name}:{path}"] = arguments_of(f"{each.name}:{path}")
    return found


def arguments_of(path):
    """Their names, with * before one that needs its name, and = after one that has a default."""
    try:
        parameters = inspect.signature(pkgutil.resolve_name(path)).parameters.values()
    except (TypeError, ValueError):  # a constant or a property
        return []
    return [
        "*" * (each.kind is each.KEYWORD_ONLY) + each.name + "=" * (each.default is not each.empty)
        for each in parameters
        if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    ]


def store_comparison(archive):
    from torch_iista.comparison import compare

    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        compare("out", options=COMPARISON, seeds=2, jobs=1)
        Path("out/cells/seed1/cell.json").unlink()
        shutil.rmtree("out/cells/shared")
        with ZipFile(archive, "w", ZIP_DEFLATED) as zipped:
            for pattern in ("*.yaml", "cell.json", "*.ckpt"):
                for file in Path("out").rglob(pattern):
                    zipped.write(file)
            zipped.write("out/results.csv")


def write(folder):
    torch.manual_seed(0)
    A, y = torch.randn(6, 8) / 6**0.5, torch.rand(4, 6)
    signals = torch.randn(200, 6)
    models = {name: net.eval() for name, net in networks(A)}
    models["sparse_coder"] = sklearn.SparseCoder(np.vstack([y, A.T])).fit(y.numpy())
    models["network_coder"] = sklearn.SparseCoder(models["IISTALayer"]).fit(y.numpy())
    problem = ti.LeastSquares(A, y)
    others = {"problem": problem, "solution": ti.solve(problem, ti.FISTALayer(), warn=False)}
    others["module"] = lightning.UnrolledModule(["iista"], depth=2)
    others["data"] = lightning.Synthetic(m=6, n=8, validation_size=4, test_size=4)
    results = {"y": y.numpy(), "signals": signals.numpy(), "solution": others["solution"].x.numpy()}
    if hasattr(ti, "SparseAutoencoder"):
        models["frozen"] = models["AdaptiveIISTALayer"].frozen()
        models["learner"] = sklearn.DictionaryLearning(
            8, transform_algorithm="layers", max_iter=5, random_state=0
        ).fit(signals.numpy())
        models["coder"] = learn_and_stop_early(signals, folder / "dictionary.ckpt")
        ti.save(models["coder"], folder / "coder.safetensors")
        ti.save(models["adaptive_groups"], folder / "adaptive_groups.safetensors")
        others["encoding"] = ti.sparse_encode(A, y, nonzeros=2, details=True)
        others["dictionary_module"] = lightning.DictionaryModule(8, 2)
    if "two_sided" in models:
        ti.save(models["two_sided_whitened"], folder / "two_sided_whitened.safetensors")
        others["two_sided_solution"] = ti.solve(
            problem, ti.IISTALayer(two_sided=True, whiten=True), max_iter=3, warn=False
        )
    if "self_tuning" in models:
        for name in ("self_tuning_damped", "lista_similar_atoms"):
            ti.save(models[name], folder / f"{name}.safetensors")
        others["trained_module"] = lightning.UnrolledModule(["self_tuning"], 2, tune_gamma=True)
        others["tuned_data"] = lightning.Synthetic(m=6, n=8, validation_size=4, test_size=4)
        others["trained_module"].build(others["tuned_data"])
        store_comparison((folder / "comparison.zip").absolute())
        with ZipFile(folder / "signatures.zip", "w", ZIP_DEFLATED) as archive:
            archive.writestr("signatures.json", json.dumps(signatures()))
    # After a call, so that whatever a model caches is stored with it.
    results |= {name: call(model, y) for name, model in models.items()}
    np.savez_compressed(folder / "results.npz", **results)
    with ZipFile(folder / "pickles.zip", "w", ZIP_DEFLATED) as archive:
        for name, each in (models | others).items():
            archive.writestr(name, pickle.dumps(each))
    (folder / "exported.json").write_text(json.dumps(exported()) + "\n")


def learn_and_stop_early(signals, checkpoint):
    """The finished coder. The checkpoint is the one from 100 steps, before the end."""

    class Keep(Callback):
        def on_train_batch_start(self, trainer, *_):
            if trainer.global_step == 100:
                self.stored = checkpoint.read_bytes()

    keep = Keep()
    coder = lightning.learn_dictionary(signals, **LEARNING, checkpoint=checkpoint, callbacks=keep)
    checkpoint.write_bytes(keep.stored)
    return coder


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir()
    write(Path(sys.argv[1]))
