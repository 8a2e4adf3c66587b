"""Loops of short solves, as programs that train a network have them: our time over torchsde's.

Each model stands for one way in which such a program can be slow. A loop may take a while to decide
on compiling, so only its last third counts. Arguments choose models by name.
"""

import copy
import itertools
import statistics
import sys

import torch
import torchsde
from timing import print_header, print_row, timed
from torch import nn

import amil_torch as amil

CALLS = 24


def network(*widths, dropout=0.0):
    layers = []
    for inputs, outputs in itertools.pairwise(widths):
        layers += [nn.Linear(inputs, outputs), *[nn.Dropout(dropout)] * bool(dropout), nn.SiLU()]
    return nn.Sequential(*layers[: -2 if dropout else -1])


class Neural(nn.Module):
    sde_type, noise_type = "ito", "diagonal"

    def __init__(self, drift, **attributes):
        super().__init__()
        self.drift = drift
        for name, value in attributes.items():
            setattr(self, name, value)

    def f(self, t, y):
        return self.drift(y)

    def g(self, t, y):
        return torch.full_like(y, 0.2)

    def twin(self):
        """No solve calls it, so no inspection should follow it."""
        return copy.deepcopy(self)


class NetworkAsNoise(Neural):
    def g(self, t, y):
        value = 0.2 * self.noise(y).tanh()
        return value if self.noise_type == "diagonal" else value[:, :, None]


class OfTime(Neural):
    def f(self, t, y):
        return self.drift(y) * self.gain((torch.arange(96.0) * t).cos())


class Joint(nn.Module):
    sde_type, noise_type = "ito", "diagonal"

    def __init__(self):
        super().__init__()
        self.body = network(6, 200, 200, 12)

    def f_and_g(self, t, y):
        return self.body(y).split(6, 1)


class Posterior(Neural):
    def f(self, t, y):
        return self.drift(torch.cat([y, self.context[int(24 * t)]], 1))

    def h(self, t, y):
        return -0.5 * y


def solving(model, shape, end=1.0, outputs=2, function="sdeint", grad=True, **options):
    y0, ts = torch.randn(shape), torch.linspace(0, end, outputs)
    options = {"dt": 0.04, "method": "euler"} | options

    def run(library):
        own = {"bm": options["bm"]()} if "bm" in options else {}
        with torch.set_grad_enabled(grad):
            found = getattr(library, function)(model, y0, ts, **options | own)
        loss = (found[1] if options.get("logqp") else found).square().mean()
        if loss.requires_grad:
            loss.backward()

    return run


def interval():
    return torchsde.BrownianInterval(0.0, 1.5, size=(5000, 3), dt=0.01, cache_size=None)


def programs():
    context = nn.Parameter(torch.randn(25, 200, 12))
    noisy = NetworkAsNoise(network(4, 48, 4), noise=network(4, 48, 4))
    dropping = NetworkAsNoise(
        network(16, 160, 16, dropout=0.2), noise=network(16, 24, 16), noise_type="general"
    )
    timed_net = OfTime(network(3, 24, 3), gain=network(96, 160, 160, 3))
    stratonovich = Neural(network(12, 24, 12), sde_type="stratonovich")
    return {
        "no network": solving(Neural(torch.sin), (100, 3)),
        "a small network": solving(Neural(network(6, 40, 6)), (80, 6)),
        "a deep network, many paths": solving(Neural(network(*[40] * 5)), (800, 40), end=2),
        "a network of t": solving(timed_net, (256, 3)),
        "`f_and_g`": solving(Joint(), (200, 6)),
        "`logqp`": solving(
            Posterior(network(17, 150, 150, 5), context=context), (200, 5), logqp=True
        ),
        "outputs 3.05 steps apart": solving(Neural(network(5, 200, 200, 5)), (200, 5), 1.22, 11),
        "a `BrownianInterval`": solving(Neural(torch.sin), (5000, 3), 1.5, dt=0.01, bm=interval),
        "`reversible_heun`": solving(
            stratonovich, (200, 12), function="sdeint_adjoint", method="reversible_heun"
        ),
        "`srk`": solving(Neural(network(6, 40, 6)), (80, 6), method="srk"),
        "defaults, a network as g": solving(noisy, (128, 4), 2, 41, grad=False, method=None),
        "defaults, dropout": solving(dropping, (100, 16), dt=0.08, method=None),
    }


if __name__ == "__main__":
    torch.manual_seed(0)
    print_header("model", "torchsde's ms", "ours", "ratio")
    for name, run in programs().items():
        if not sys.argv[1:] or name in sys.argv:
            turns = [[timed(lambda: run(x))[0] for x in (torchsde, amil)] for _ in range(CALLS)]  # noqa: B023
            theirs, ours = map(statistics.median, zip(*turns[-CALLS // 3 :], strict=True))
            print_row(name, 1e3 * theirs, 1e3 * ours, ours / theirs)
