"""Starts that mend what no single move can: two close atoms, mistaken for two or three others."""

import torch
from torch import Tensor

from torch_iista.encoder.batch import SearchBatch, squares

_CANDIDATES = 16


def with_a_new_pair(batch: SearchBatch, x: Tensor, rank: int, leaving: int) -> Tensor:
    """Supports in which a cluster of atoms has given way to the best pair of atoms near it.

    Args:
        x: codes with at least `leaving` atoms, and more than `rank`.
        rank: which atom the cluster is around, counting from the smallest coefficient.
        leaving: the atoms in the cluster.
    """
    sizes, gram, owners = x.abs(), batch.atoms.gram, batch.owners[:, None]
    weakest_first = sizes.masked_fill(sizes == 0, torch.inf)
    members = weakest_first.topk(int(x.count_nonzero(1).max()), largest=False).indices
    used = sizes.gather(1, members) > 0
    # Two members are close if they overlap the same atoms, even where they are orthogonal.
    overlaps = squares(gram[owners, members]) * used[..., None]
    cluster = (overlaps @ overlaps[:, rank, :, None])[..., 0].where(used, -1).topk(leaving).indices
    stays = used.scatter(1, cluster, False)
    nearness = overlaps.take_along_dim(cluster[..., None], 1).sum(1)
    near = nearness.topk(min(_CANDIDATES, x.shape[1])).indices

    # G and b for the candidates, once the members that stay are projected out.
    def block(rows: Tensor, columns: Tensor) -> Tensor:
        return gram[owners[..., None], rows[..., None], columns[:, None]].conj()

    inner = block(members, members) * (stays[..., None] & stays[:, None]) + torch.diag_embed(~stays)
    targets = torch.cat([block(members, near), batch.b.gather(1, members)[..., None]], 2)
    factor = torch.linalg.cholesky_ex(inner).L
    parts = torch.linalg.solve_triangular(factor, targets * stays[..., None], upper=False)
    whole = torch.cat([block(near, near), batch.b.gather(1, near)[..., None]], 2)
    left = whole - parts[..., :-1].mH @ parts
    G, r = left[..., :-1], left[..., -1]

    # Adding atom j, and then atom l.
    d = G.diagonal(dim1=1, dim2=2).real
    first, share = (squares(r) / d)[..., None], G.conj() / d[..., None]
    r_next, d_next = r[:, None] - share * r[..., None], d[:, None] - squares(G) / d[..., None]
    is_open = (d[..., None] > 1e-9) & (d_next > 1e-9)
    if batch.nonnegative:
        is_open &= (r_next > 0) & (r_next.mT > 0)
    best = (first + squares(r_next) / d_next).where(is_open, 0).flatten(1).argmax(1, keepdim=True)
    pair = near.gather(1, torch.cat([best // near.shape[1], best % near.shape[1]], 1))
    return torch.zeros_like(x, dtype=torch.bool).scatter(1, members, stays).scatter(1, pair, True)
