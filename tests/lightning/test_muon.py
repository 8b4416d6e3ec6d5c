import copy

import pytest
import torch

from torch_iista.lightning.muon import MuonBesideAdam

pytestmark = pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="needs PyTorch 2.9")


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
def test_it_steps_as_muon_and_adam_do_also_after_it_is_loaded(layout):
    def ours():
        return MuonBesideAdam([{"params": [filters, bias], "lr": 0.1, "weight_decay": 0.2}])

    filters, bias = torch.randn(8, 4, 2, 2).contiguous(memory_format=layout), torch.randn(8)
    matrix, other_bias = filters.flatten(1).clone(), bias.clone()
    muon = torch.optim.Muon([matrix], 0.1, 0.2, 0.9, adjust_lr_fn="match_rms_adamw")
    adam, both = torch.optim.Adam([other_bias], 0.1, (0.9, 0.99)), ours()
    for _ in range(3):
        filters.grad, bias.grad = torch.randn(8, 4, 2, 2), torch.randn(8)
        matrix.grad, other_bias.grad = filters.grad.flatten(1).clone(), bias.grad.clone()
        for each in (both, muon, adam):
            each.step()
        state, both = copy.deepcopy(both.state_dict()), ours()
        both.load_state_dict(state)
    torch.testing.assert_close(filters.flatten(1), matrix, atol=5e-3, rtol=0)
    torch.testing.assert_close(bias, other_bias)
