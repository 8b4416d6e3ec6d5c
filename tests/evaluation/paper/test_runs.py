import pytest
import torch

from torch_iista import LeastSquares, solve
from torch_iista.evaluation.paper import runs, settings
from torch_iista.evaluation.paper.settings import PUBLISHED, Instances, algorithms


def draw(m, count):
    return Instances.draw(m, count, torch.Generator().manual_seed(0))


def test_the_problems_are_the_papers():
    instances = draw(150, 20)
    entries = instances.x[instances.x != 0].view(20, 10)
    assert 1 <= entries.abs().min() < 1.1 and 1.9 < entries.abs().max() <= 2
    assert entries.sign().mean().abs() < 0.2
    assert instances.A.var().item() == pytest.approx(1 / 150, rel=0.01)


@pytest.mark.parametrize(
    ("m", "name"), [(150, "GRAD"), (150, "I-ISTA"), *[(210, name) for name in list(PUBLISHED)[1:]]]
)
def test_convergence_counts_are_within_a_tenth_of_the_papers(m, name):
    run = runs.run(draw(m, 10), algorithms(m)[name])
    assert run.iterations.double().mean().item() == pytest.approx(PUBLISHED[name][m][0], rel=0.1)
    assert run.found_support.tolist() == [name != "GRAD"] * 10
    assert (run.curves["relative_error"][-1].max() < 1e-5) == (name == "I-ISTA")


@pytest.mark.parametrize(("m", "name"), [(210, "GRAD"), (150, "GRAD"), (150, "AD-ISTA")])
def test_the_shortcuts_measure_what_a_plain_solve_does(m, name, monkeypatch):
    monkeypatch.setattr(settings, "CHUNK", 2)
    monkeypatch.setattr(runs, "MAX_ITER", 301)
    instances, layer = draw(m, 3), algorithms(m)[name]
    problem = LeastSquares(instances.A, instances.problem.y)
    plain = solve(problem, layer, 1e-10, 301, history=True, warn=False)
    run = runs.run(instances, layer)
    iterates = plain.history[run.steps.clamp(max=len(plain.history)) - 1]
    assert run.iterations.tolist() == plain.iterations.tolist()
    torch.testing.assert_close(run.curves["l1_norm"], iterates.abs().sum(-1))
    residuals = torch.einsum("bmn,tbn->tbm", instances.A, iterates - instances.x)
    torch.testing.assert_close(run.curves["residual"], residuals.norm(dim=-1))


def test_the_support_settles_only_after_its_last_error():
    errors = torch.tensor([[0, 0, 0, 0], [2, 0, 1, 0], [3, 2, 1, 1]]).T
    run = runs.Run(
        torch.tensor([5, 5, 4]), None, torch.tensor([1, 2, 3, 5]), {"support_error": errors}
    )
    assert run.support_iterations.tolist() == [1, 5, 4]
    assert run.found_support.tolist() == [True, True, False]
