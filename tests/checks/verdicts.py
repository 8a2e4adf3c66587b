"""A stand-in for the measurement of the error, to see how the other checks defer to it."""

from amil_torch.checks import error
from amil_torch.checks.finished import Verdict
from amil_torch.measuring.sampling import Measurement


def nothing_found(monkeypatch, share):
    """Over this share of the span."""
    found = Measurement._make([0] * len(Measurement._fields))._replace(paths=1024, share=share)
    monkeypatch.setattr(error, "verdict", lambda *_: Verdict(found))
