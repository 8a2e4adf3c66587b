"""The state of random generators, so that a model's draws can be noticed and repeated."""

from __future__ import annotations

import pickle
import random
from typing import Any

import numpy as np
import torch

GENERATORS = (random.Random, np.random.Generator, np.random.RandomState, torch.Generator)


def global_generators(device: torch.device) -> list[Any]:
    on_device = [torch.cuda.default_generators[device.index]] if device.type == "cuda" else []
    return [random, np.random, torch.default_generator, *on_device]


def global_draws() -> tuple[Any, bytes]:
    """Changes with each draw from Python's or NumPy's generator. A recording shows torch's."""
    return random.getstate(), pickle.dumps(np.random.get_state())


def state_of(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    return generator.getstate() if hasattr(generator, "getstate") else generator.get_state()


def set_state(generator: Any, state: Any) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    else:
        (getattr(generator, "setstate", None) or generator.set_state)(state)
