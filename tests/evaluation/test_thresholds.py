"""The report's figure of what a controller has learned shows the network's own numbers."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from torch_iista import Controller, Convolution, IISTALayer, UnrolledNet
from torch_iista.evaluation.thresholds import code_and_thresholds, pass_inside
from torch_iista.jobs.tasks import NetworkTask
from torch_iista.lightning import Synthetic, fit


def network(A, depth=3):
    net = UnrolledNet(A, IISTALayer(self_tuning=True, controller=Controller()), depth)
    nn.init.normal_(net.steps[0].controller.correct.weight, std=0.3)
    return net


@torch.no_grad()
def test_it_draws_the_codes_and_last_thresholds_of_both_rules_inside_a_wrapper():
    A, y, analytic = torch.randn(8, 12), torch.randn(1, 8), IISTALayer(self_tuning=True)
    wrapper = nn.Sequential(nn.Tanh(), net := network(A))
    problem, steps, _ = pass_inside(wrapper, net, y)
    codes, thresholds = code_and_thresholds("ours", problem, steps, analytic, None).axes
    for index, each in enumerate((UnrolledNet(A, analytic, 3), net)):
        x, state = each(y.tanh())[0], None
        for layer in each.steps:
            state = layer(each.example_problem(y.tanh()), state)
        assert_close(torch.as_tensor(codes.lines[index].get_ydata()), x[x != 0])
        assert_close(torch.as_tensor(thresholds.lines[index].get_ydata()), state.lam[0])


@torch.no_grad()
def test_it_draws_the_signal_on_which_the_analytic_rule_has_its_median_error():
    A, y, analytic = torch.randn(8, 12), torch.randn(4, 8), IISTALayer(self_tuning=True)
    truth = UnrolledNet(A, analytic, 3)(y) * torch.tensor([[0], [9], [2], [1]])
    net = network(A)
    figure = code_and_thresholds("ours", net.example_problem(y), net.steps, analytic, truth)
    x = net(y)[2]
    assert_close(torch.as_tensor(figure.axes[0].lines[1].get_ydata()), x[x != 0])


@torch.no_grad()
@pytest.mark.parametrize("shape", [(1, 8), (8,)])
def test_it_draws_the_pass_that_a_wrapper_makes_with_its_depth_and_its_start(shape):
    net, y, analytic = network(torch.randn(8, 12)), torch.randn(shape), IISTALayer(self_tuning=True)

    def wrapper(y):
        return net(y, depth=2, start=net(y))

    problem, steps, start = pass_inside(wrapper, net, y)
    codes = code_and_thresholds("ours", problem, steps, analytic, None, start).axes[0]
    x = wrapper(y)
    assert_close(torch.as_tensor(codes.lines[1].get_ydata()), x[x != 0])


def test_of_a_picture_it_draws_the_row_where_the_true_code_is():
    net, y = network(Convolution(torch.randn(2, 1, 3, 3))), torch.randn(1, 1, 6, 7)
    truth = torch.zeros_like(x := net(y).detach())
    truth[0, 1, 4, 2] = 1
    given = net.example_problem(y), net.steps, IISTALayer(self_tuning=True), truth
    drawn = code_and_thresholds("ours", *given).axes[0].lines[1].get_ydata()
    assert_close(torch.as_tensor(drawn), x[0, 1, 4][x[0, 1, 4] != 0])


def test_atoms_are_counted_in_whole_numbers():
    net = network(torch.randn(8, 20))
    given = net.example_problem(torch.randn(1, 8)), net.steps, IISTALayer(self_tuning=True), None
    assert not any(code_and_thresholds("ours", *given).axes[0].get_xticks() % 1)


@pytest.mark.slow
def test_a_report_has_it_for_each_network_with_a_controller():
    data = Synthetic(m=8, n=12, validation_size=8, test_size=8, baselines=[])
    nets = {"mine": nn.Sequential(network(data.A))}
    task = NetworkTask({"networks": ["self_tuning", "controlled"], "depth": 2, "nets": nets}, data)
    fit(task.model, data, steps=2)
    captions = [each for each in task.report().figures if "threshold" in each]
    assert [each.split(": ")[1] for each in captions] == ["mine", "controlled"]
