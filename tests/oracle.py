"""Euler and Milstein as a plain torch loop that calls the model. It uses nothing of the library."""

import torch


def as_matrix(g):
    return torch.diag_embed(g) if g.dim() == 2 else g


def slopes(g, t, y):
    """The Jacobian of g, as (batch, d, m, d). Rows must be independent."""
    keep_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        x = y.clone() if y.requires_grad else y.clone().requires_grad_()
        value = as_matrix(g(t, x)) + 0 * x[:, :, None]
        entries = [
            torch.autograd.grad(entry.sum(), x, retain_graph=True, create_graph=keep_graph)[0]
            for entry in value.flatten(1).T
        ]
    return torch.stack(entries, 1).unflatten(1, value.shape[1:])


def solve(sde, y0, dW, end=1.0, milstein=True):
    """The state at `end`, after one step for each of the increments `dW` (steps, batch, m).

    The Lévy areas are zero.
    """
    y, h = y0, end / len(dW)
    stratonovich = sde.sde_type == "stratonovich"
    for step, w in enumerate(dW):
        t = y0.new_tensor(step * h)
        g = as_matrix(sde.g(t, y)).clone()
        change = h * sde.f(t, y) + torch.einsum("bdm,bm->bd", g, w)
        if milstein or stratonovich:
            square = h * torch.eye(w.shape[1], dtype=w.dtype).expand(len(w), -1, -1)
            integrals = 0.5 * (w[:, :, None] * w[:, None] - square) if milstein else 0 * square
            integrals = integrals + 0.5 * square if stratonovich else integrals
            change = change + torch.einsum("bdie,bej,bji->bd", slopes(sde.g, t, y), g, integrals)
        y = y + change
    return y


def increments(steps, batch, m, end=1.0):
    generator = torch.Generator().manual_seed(0)
    normals = torch.randn(steps, batch, m, dtype=torch.float64, generator=generator)
    return normals * (end / steps) ** 0.5
