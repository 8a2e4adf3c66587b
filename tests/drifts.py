"""Ordinary ways to write a drift of three coordinates. `p` holds the parameters."""

import types

import torch
from torch import distributions, linalg, special
from torch.nn import functional

BATCH = 5


def parameters(requires_grad=False):
    generator = torch.Generator().manual_seed(0)
    shapes = {
        "table": (48,),
        "rows": (48, 3),
        "grid": (8, 8),
        "context": (12, BATCH, 3),
        "own": (BATCH, 12),
        "matrix": (3, 3),
        "vector": (3,),
        "kernel": (2, 1, 3),
    }
    return types.SimpleNamespace(
        **{
            name: torch.randn(shape, dtype=torch.float64, generator=generator).requires_grad_(
                requires_grad
            )
            for name, shape in shapes.items()
        }
    )


KNOTS = torch.linspace(-4, 4, 48, dtype=torch.float64)
TIMES = torch.linspace(0, 1, 12, dtype=torch.float64)
REGIMES = torch.tensor([2, 0, 1, 1, 0, 2, 2, 1])
EYE = torch.eye(3, dtype=torch.float64)


def cell(y, count):
    return (y.sigmoid() * count).long().clamp(max=count - 1)


def interpolated(t, y, p):
    i = torch.bucketize(y, KNOTS).clamp(1, 47)
    share = (y - KNOTS[i - 1]) / (KNOTS[i] - KNOTS[i - 1])
    return torch.lerp(p.table[i - 1], p.table[i], share)


def interpolated_in_time(t, y, p):
    i = (torch.searchsorted(TIMES, t, right=True) - 1).clamp(0, 10)
    return (p.rows[i] + (t - TIMES[i]) * 11 * (p.rows[i + 1] - p.rows[i])) * y.cos()


def context(t, y, p):
    return p.context[torch.searchsorted(TIMES, t, right=True).clamp(max=11)] * y.cos()


def general(y, p):
    return p.matrix + y[:, :, None] * y[:, None].cos() + 3 * EYE.roll(1, 0)


def positive(y, p):
    return p.matrix @ p.matrix.T + EYE + y[:, :, None] * y[:, None]


def energy(t, y, p):
    return ((y @ p.matrix).tanh() * (1 + t) + (p.vector * y).exp() / 9 + y**4 / 4).sum()


def by_autograd(potential, own_graph=lambda y: y.requires_grad_()):
    def drift(t, y, p):
        with torch.enable_grad():
            x = own_graph(y)
            return -torch.autograd.grad(potential(t, x, p), x, create_graph=True)[0]

    return drift


@torch.enable_grad()
def plain_gradient(t, y, p):
    x = y.clone().requires_grad_()
    return torch.autograd.grad(energy(t, x, p), x)[0]


def mixture(t, y, p):
    parts = distributions.Independent(distributions.Normal(p.matrix, 1 + t), 1)
    weights = distributions.Categorical(logits=p.vector)
    return distributions.MixtureSameFamily(weights, parts).log_prob(y).sum()


def padded(mode):
    return lambda t, y, p: functional.pad(y[:, None], (1, 1), mode)[:, 0].diff(n=2) * p.vector


def elementwise(function):
    return lambda t, y, p: function(y * p.vector + t)


def spread(y, p):
    return functional.conv_transpose1d(y[:, None], p.kernel.transpose(0, 1), p.vector[:2], 2, 1, 1)


def written(t, y, p):
    out = torch.zeros_like(y)
    out[torch.arange(len(y)), y.argmax(1)] = y.sum(1) * p.vector[0]
    return out


LOOKUPS = {
    "interpolation in y": interpolated,
    "interpolation in t": interpolated_in_time,
    "table in t": lambda t, y, p: p.table[(47 * t).long()] * y,
    "row in t": lambda t, y, p: p.rows[(47 * t).long()] - y,
    "entry of a row": lambda t, y, p: p.rows[(47 * t).long(), 1] * y,
    "last axis": lambda t, y, p: p.rows.T[..., (47 * t).int()] * y,
    "periodic": lambda t, y, p: p.table[(100 * t).long() % 7 + (100 * t).long() // 9] * y,
    "negative": lambda t, y, p: p.table[-1 - cell(y, 48)] * y,
    "two indices": lambda t, y, p: p.grid[cell(y, 8), cell(y.flip(1), 8)] * y,
    "time and state": lambda t, y, p: p.grid[(7 * t).long(), cell(y, 8)] * y,
    "table of integers": lambda t, y, p: p.vector[REGIMES[cell(y, 8)]] * y,
    "table of truths": lambda t, y, p: torch.where((REGIMES > 0)[cell(y, 8)], y, p.vector),
    "computed table": lambda t, y, p: p.table.cumsum(0)[cell(y, 48)] * y + p.table[3],
    "context": context,
    "own series": lambda t, y, p: p.own[:, (11 * t).long(), None] * y,
    "own row": lambda t, y, p: p.own[torch.arange(len(y)), cell(y[:, 0], 12)][:, None] * y,
    "own knots": lambda t, y, p: torch.searchsorted(p.own.sort().values, y) * y / 9,
    "each coordinate": lambda t, y, p: p.rows[cell(y, 48), torch.arange(3)] * y,
    "gather": lambda t, y, p: p.own.gather(1, cell(y, 12)) * y,
    "gather down": lambda t, y, p: p.rows.gather(0, cell(y, 48)) * y,
    "gather expanded": lambda t, y, p: p.table.expand(len(y), -1).gather(1, cell(y, 48)) * y,
    "gather the state": lambda t, y, p: y.gather(1, y.argmax(1, keepdim=True)) - y * p.vector,
    "take along": lambda t, y, p: y.take_along_dim(y.argsort(1), 1) * p.vector,
    "index_select": lambda t, y, p: p.rows.index_select(0, cell(y[:, 0], 48)) * y,
    "index_select in t": lambda t, y, p: p.rows.index_select(0, (47 * t).long()) * y,
    "take": lambda t, y, p: p.grid.take(cell(y, 64)) * y,
    "embedding": lambda t, y, p: functional.embedding(cell(y[:, 1], 48), p.rows) * y,
    "padded embedding": lambda t, y, p: functional.embedding(cell(y, 2), p.rows, 1).sum(1) * y,
    "coordinate in t": lambda t, y, p: y[:, (2.9 * t).long(), None] * p.vector,
    "nearest centre": lambda t, y, p: p.matrix[torch.cdist(y, p.matrix).argmin(1)] - y,
    "index_add": lambda t, y, p: y.index_add(1, REGIMES, y[:, REGIMES.flip(0)] * p.grid[0]),
    "scatter_add": lambda t, y, p: torch.zeros_like(y).scatter_add(1, cell(y, 3), y * p.vector),
    "scatter": lambda t, y, p: (y * p.vector).scatter(1, y.argmin(1, keepdim=True), 0.5),
    "assignment": written,
    "one_hot": lambda t, y, p: (
        functional.one_hot(y.argmax(1), 3) * p.vector + functional.one_hot((2.9 * t).long(), 3) * y
    ),
}
MATRICES = {
    "solve": lambda t, y, p: linalg.solve(general(y, p), y),
    "solve for columns": lambda t, y, p: linalg.solve(general(y, p), y[:, :, None])[:, :, 0],
    "solve on the right": lambda t, y, p: linalg.solve(general(y, p), y[:, None], left=False)[:, 0],
    "constant mass": lambda t, y, p: linalg.solve(p.matrix + 3 * EYE, y.T).T,
    "mass in t": lambda t, y, p: y @ linalg.inv(p.matrix + (3 + t) * EYE),
    "stacked columns": lambda t, y, p: (
        y @ linalg.solve(p.matrix + 3 * EYE, (t + p.rows[:9]).view(3, 3, 3)).sum(1)
    ),
    "inv": lambda t, y, p: (general(y, p).inverse() @ y[:, :, None])[:, :, 0],
    "det": lambda t, y, p: linalg.det(general(y, p))[:, None] * y / 50,
    "logdet": lambda t, y, p: positive(y, p).logdet()[:, None] - y,
    "slogdet": lambda t, y, p: torch.mul(*linalg.slogdet(general(y, p)))[:, None] - y,
    "cholesky": lambda t, y, p: linalg.cholesky(positive(y, p)).sum(2),
    "upper cholesky": lambda t, y, p: linalg.cholesky(positive(y, p), upper=True).sum(2),
    "cholesky_solve": lambda t, y, p: torch.cholesky_solve(
        y[:, :, None], linalg.cholesky(positive(y, p))
    )[:, :, 0],
    "solve_triangular": lambda t, y, p: linalg.solve_triangular(
        positive(y, p), y[:, :, None], upper=True
    )[:, :, 0],
}
POTENTIALS = {
    "autograd.grad": by_autograd(energy),
    "on a clone": by_autograd(energy, lambda y: y.clone().requires_grad_()),
    "detached if need be": by_autograd(
        energy, lambda y: y if y.requires_grad else y.detach().requires_grad_()
    ),
    "detached": by_autograd(energy, lambda y: y.detach().requires_grad_()),
    "without a graph": lambda t, y, p: y * p.vector - plain_gradient(t, y, p),
    "func.grad": lambda t, y, p: -torch.func.grad(energy, 1)(t, y, p),
    "vmap of grad": lambda t, y, p: -torch.vmap(torch.func.grad(lambda x: energy(t, x, p)))(y),
    "of a table": by_autograd(lambda t, y, p: (interpolated(t, y, p) * y).sum() / 9),
    "of a norm": by_autograd(lambda t, y, p: ((y - p.vector).norm(dim=1) - 1).square().sum()),
    "of a network": by_autograd(
        lambda t, y, p: functional.gelu(functional.silu(y @ p.matrix) + t).sum()
    ),
    "of distances": by_autograd(lambda t, y, p: (-torch.cdist(y, p.matrix)).exp().sum()),
    "of a trace": by_autograd(lambda t, y, p: general(y, p).diagonal(0, 1, 2).cos().sum()),
    "of a layer norm": by_autograd(
        lambda t, y, p: functional.layer_norm(y, (3,), p.vector, eps=1).exp().sum()
    ),
    "of logsumexp": by_autograd(lambda t, y, p: (y @ p.matrix).logsumexp(1).sum()),
    "of a logdet": by_autograd(lambda t, y, p: positive(y, p).logdet().sum()),
    "of a det": by_autograd(lambda t, y, p: (general(y, p).det() / 30).sin().sum()),
    "of a singular det": lambda t, y, p: torch.func.grad(
        lambda x: linalg.det(torch.stack([x[:, :2] * p.vector[0], x[:, 1:] - y[:, 1:]], 1)).sum()
    )(y),
    "of convolutions": by_autograd(
        lambda t, y, p: (
            functional.conv1d(spread(y, p).tanh(), p.kernel, None, 3, 1, 1, 2).sin().sum()
        )
    ),
    "of a likelihood": by_autograd(lambda t, y, p: -functional.logsigmoid(y @ p.matrix).sum()),
    "normal score": by_autograd(
        lambda t, y, p: -distributions.Normal(p.vector, 1 + t).log_prob(y).sum()
    ),
    "mixture score": by_autograd(mixture),
    "multivariate score": by_autograd(
        lambda t, y, p: (
            -distributions.MultivariateNormal(p.vector, p.matrix @ p.matrix.T + EYE)
            .log_prob(y)
            .sum()
        )
    ),
}
DENSITIES = {
    "normal": lambda t, y, p: distributions.Normal(y, 1 + t).log_prob(p.vector) / 9,
    "normal cdf": lambda t, y, p: distributions.Normal(p.vector, 2).cdf(y),
    "student": lambda t, y, p: distributions.StudentT(3 + t, p.vector).log_prob(y),
    "gamma": lambda t, y, p: distributions.Gamma(1 + y * y, p.vector.exp()).log_prob(1 + t) / 9,
    "beta": lambda t, y, p: distributions.Beta(p.vector.exp(), 2.0).log_prob(y.sigmoid()) / 9,
    "laplace": lambda t, y, p: distributions.Laplace(p.vector, 1.0).log_prob(y),
    "lognormal": lambda t, y, p: distributions.LogNormal(p.vector, 3.0).log_prob(y.exp()),
    "bernoulli": lambda t, y, p: distributions.Bernoulli(logits=y * p.vector).log_prob(EYE[0]),
}
SHAPES = {
    "full_like": lambda t, y, p: torch.full_like(y, t) * p.vector - y,
    "full": lambda t, y, p: torch.full((len(y), 1), t, dtype=y.dtype) * p.vector - y,
    "new_full": lambda t, y, p: y.new_full((len(y), 1), fill_value=t.sin()) * y,
    "cdist": lambda t, y, p: torch.cdist(y, p.matrix) - torch.cdist(y, p.matrix, p=1),
    "cdist to many": lambda t, y, p: (-torch.cdist(y, p.rows)).exp() @ p.rows,
    "cdist within": lambda t, y, p: torch.cdist(y[:, :, None], y[:, :, None] + 0.1).sum(2) / 3,
    "conv1d": lambda t, y, p: functional.conv1d(y[:, None], p.kernel, p.vector[:2], 1, 1).prod(1),
    "grouped conv1d": lambda t, y, p: functional.conv1d(
        torch.stack([y, y.sin()], 1), p.kernel, stride=2, padding=3, dilation=2, groups=2
    ).sum(1),
    "transposed conv1d": lambda t, y, p: spread(y, p).view(-1, 4, 3).sin().sum(1),
    "conv2d": lambda t, y, p: functional.conv2d(
        general(y, p)[:, None].sin(), p.matrix[None, None], padding=1
    ).mean((1, 2)),
    **{f"{mode} padding": padded(mode) for mode in ("reflect", "replicate", "circular")},
    "unfold": lambda t, y, p: functional.pad(y, (1, 1)).unfold(1, 3, 1) @ p.vector,
    "sort": lambda t, y, p: y.sort(1).values * p.vector + y.sort(1, True).indices,
    "topk": lambda t, y, p: y.topk(2).values.sum(1, True) * p.vector,
    "glu": lambda t, y, p: functional.glu(torch.cat([y, y * p.vector], 1)),
    "prelu": lambda t, y, p: functional.prelu(y, p.vector),
    "normalize": lambda t, y, p: functional.normalize(y + p.vector),
}
FUNCTIONS = {
    "lgamma": lambda x: (x - 0.5).lgamma().tanh(),
    "digamma": lambda x: x.digamma().atan(),
    "trigamma": lambda x: (1 + x * x).polygamma(1),
    "erfinv": lambda x: (0.999 * x.tanh()).erfinv(),
    "logsigmoid": functional.logsigmoid,
    "hardswish": lambda x: functional.hardswish(3 * x) / 3,
    "hardsigmoid": lambda x: functional.hardsigmoid(3 * x),
    "relu6": lambda x: functional.relu6(5 * x) / 5,
    "softshrink": functional.softshrink,
    "hardshrink": functional.hardshrink,
    "threshold": lambda x: functional.threshold(x, 0.1, 0.3),
    "softsign": functional.softsign,
    "sinc": torch.sinc,
    "xlogy": lambda x: torch.xlogy(x, 1 + x * x) / 3,
    "xlog1py": lambda x: special.xlog1py(x, x * x) / 3,
    "entr": lambda x: special.entr(x.sigmoid()),
    "logit": lambda x: (0.5 + 0.49 * x.sin()).logit(),
    "i0": lambda x: torch.i0(15 * x).log() / 15,
    "i1e": lambda x: special.i1e(15 * x) + special.i0e(15 * x) + special.i1(x.sin()),
    "ndtr": special.ndtr,
    "copysign": lambda x: x.cos().copysign(x),
    "deg2rad": torch.deg2rad,
    "decimals": lambda x: x.round(decimals=1) * x.cos(),
}
ELEMENTWISE = {name: elementwise(function) for name, function in FUNCTIONS.items()}
DRIFTS = LOOKUPS | MATRICES | POTENTIALS | DENSITIES | SHAPES | ELEMENTWISE
