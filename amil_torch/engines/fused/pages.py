"""Large outputs in large pages. A kernel writes each time's states far from the last ones."""

from __future__ import annotations

import ctypes
import mmap

from torch import Tensor

_LARGE_PAGE = 2**21


def in_large_pages(untouched: Tensor) -> Tensor:
    """Where the system has them, they spare a page fault and a TLB miss for most stores."""
    if not untouched.is_cpu:
        return untouched
    first = -(-untouched.data_ptr() // _LARGE_PAGE) * _LARGE_PAGE
    length = untouched.data_ptr() + untouched.nbytes - first
    if length >= 2 * _LARGE_PAGE and (advice := getattr(mmap, "MADV_HUGEPAGE", None)):
        whole = length // _LARGE_PAGE * _LARGE_PAGE
        ctypes.CDLL(None).madvise(ctypes.c_void_p(first), ctypes.c_size_t(whole), advice)
    return untouched
