import numpy as np
import pytest
import torch
from PIL import Image

from torch_iista.evaluation.metrics import nmse_db
from torch_iista.lightning import Images, Pairs, Signals, Synthetic, UnrolledModule, fit
from torch_iista.lightning.data.photographs import PatchSampler, read_all


@pytest.fixture(autouse=True)
def source(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = Synthetic(m=16, n=20, density=0.05, signal="paper", test_size=600)
    for name, array in {"A": data.A, "y": data.test.y, "x": data.test.target}.items():
        np.save(name, array)
    return data


def test_pairs_are_split_without_overlap_and_give_their_matrix(source):
    data = Pairs("y.npy", codes="x.npy")
    torch.testing.assert_close(data.A, source.A)
    parts = [part.y for part in (data.train, data.validation, data.test)]
    assert [len(part) for part in parts] == [480, 60, 60]
    assert torch.equal(torch.cat(parts).unique(dim=0), source.test.y.unique(dim=0))
    y, x = data.batch(0)
    torch.testing.assert_close(y, x @ source.A.T)


def test_pairs_that_do_not_fit(source):
    x = source.test.target
    for name, codes in {"few": x[:30], "shuffled": x.roll(1, 0), "flat": x * (x[:1] != 0)}.items():
        np.save(name, codes)
    with pytest.raises(ValueError, match=r"600 signals, but few\.npy has 30"):
        Pairs("y.npy", codes="few.npy")
    with pytest.raises(ValueError, match="same order"):
        Pairs("y.npy", codes="shuffled.npy", matrix="A.npy")
    with pytest.raises(ValueError, match="span 1 of 20"):
        Pairs("y.npy", codes="flat.npy")


def test_signals_alone_teach_a_dictionary_that_beats_the_linear_estimator():
    data = Signals("y.npy", atoms=32)
    model = UnrolledModule(["adaptive"], depth=3, dictionary_learning_rate=0.03)
    net, (y, signals) = fit(model, data, 150)["adaptive"], data.test
    assert not torch.allclose(net.dictionary.atoms, data.start, atol=0.05)
    assert nmse_db(net.decode(net(y)), signals) < nmse_db(data.baseline().run(y).x, signals) - 3


def test_signals_need_something_to_restore():
    with pytest.raises(ValueError, match="none is learned"):
        Signals("y.npy", snr_db=float("inf"))


def test_bundled_photographs_are_split_by_photograph():
    np.save("phi.npy", np.eye(64)[:16])
    data = Images(matrix="phi.npy")
    names = [path.name for part in data.paths for path in part]
    assert len(set(names)) == len(names)
    assert torch.equal(data.test.y, data.test.target[:, :16])
    torch.testing.assert_close(data._assembled(data.test.target), data.pictures)


def test_patches_are_all_the_turned_windows_and_no_others():
    pictures = [torch.arange(6.0).view(2, 3), torch.arange(10.0, 16.0).view(3, 2)]
    windows = [pictures[0][:, :2], pictures[0][:, 1:], pictures[1][:2], pictures[1][1:]]
    turned = [side.rot90(k).flatten() for w in windows for side in (w, w.T) for k in range(4)]
    drawn = PatchSampler(pictures, 2)(np.random.default_rng(0), 1000)
    assert torch.equal(drawn.unique(dim=0), torch.stack(turned).unique(dim=0))


def test_pictures_of_any_depth_read_alike(tmp_path):
    grey = np.arange(0, 256, 17, dtype=np.uint8).reshape(4, 4)
    versions = {
        "grey.png": grey,
        "colour.bmp": np.dstack([grey] * 3),
        "deep.png": grey.astype(np.uint16) * 257,
        "float.tif": grey.astype(np.float32) / 255,
    }
    for name, pixels in versions.items():
        Image.fromarray(pixels).save(name)
        np.testing.assert_allclose(read_all([tmp_path / name], 4)[0], grey / 255, atol=1e-6)


def test_folders_that_cannot_be_used(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="found 0"):
        Images(".")
    for index in range(3):
        Image.new("L", (8, 8)).save(f"{index}.png")
    with pytest.raises(ValueError, match="under a patch's side"):
        Images(".")
    with pytest.raises(ValueError, match="20 columns"):
        Images(".", matrix="A.npy")
    (tmp_path / "1.png").write_text("no picture")
    with pytest.raises(ValueError, match=r"1\.png cannot be used"):
        Images(".", patch=4)
    monkeypatch.setenv("TORCH_IISTA_MAX_BYTES", "100")
    with pytest.raises(ValueError, match="over the limit"):
        read_all([tmp_path / "0.png"], 4)
