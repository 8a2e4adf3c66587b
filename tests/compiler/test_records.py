"""The table of operations. A slip in it would only send models to the eager engine, unseen."""

import pytest
import torch

from amil_torch.compiler.frontend.records import RECORDS, define


def test_each_record_names_an_operation():
    def is_torch_s(name):
        return hasattr(torch.ops.aten, name) or hasattr(torch.ops.aten, f"__{name}__")

    assert {name for name in RECORDS if not is_torch_s(name)} == {"primitive", "check"}


def test_each_lowering_of_whole_tensors_says_how_its_axes_relate():
    assert not [name for name, x in RECORDS.items() if (x.unrolled or x.in_context) and not x.axes]


def test_an_operation_has_one_record():
    with pytest.raises(AssertionError, match="add"):
        define("add")
