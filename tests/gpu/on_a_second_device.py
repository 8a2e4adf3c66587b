"""Runs the cases that its arguments name with the emulator behind the simulated device.

Where CPU tensors stand in for a GPU's, nothing notices if the two are mixed. Here torch does.
"""

import sys
import warnings

from gpu_cases import CASES, assert_agree
from machines import CPU, emulated
from simulated_device import DEVICE

import amil_torch as amil
from amil_torch import internals

warnings.simplefilter("ignore", amil.AmilWarning)
internals.has_storage = lambda x, real=internals.has_storage: real(getattr(x, "held", x))
for name in sys.argv[1:]:
    print(name, flush=True)
    with emulated(place=DEVICE):
        assert_agree(CASES[name](DEVICE), CASES[name](CPU))
print("all agree")
