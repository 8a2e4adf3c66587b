"""Keeps the most recently used kernels, by their key."""

from __future__ import annotations

import collections
import gc
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from ...context import switched
from .. import digest, disk
from ..ir import graph
from ..llvm.builder import prints_kernels
from ..llvm.passes import COMPILER_LOCK
from .kernel import Kernel
from .target import Target, host_target

Built = TypeVar("Built")

_CACHE_SIZE = 256
_cache: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()


def cached(key: Hashable, build: Callable[[Target], Built]) -> Built:
    """What `build` made for this key and this CPU. The least recently used result is dropped."""
    target = host_target()
    # A graph's many new objects would have the collector search all the old ones again and again.
    uncollected = switched(gc.isenabled, lambda on: gc.enable() if on else gc.disable(), False)
    with COMPILER_LOCK, graph.new_graph(), uncollected:
        built: Built = _cache.pop((key, target)) if (key, target) in _cache else build(target)
        _cache[key, target] = built
        if len(_cache) > _CACHE_SIZE:
            _cache.popitem(last=False)
    return built


def is_cached(key: Hashable) -> bool:
    """In this process."""
    return (key, host_target()) in _cache


def stored(key: Hashable, target: Target, build: Callable[[], Built]) -> Kernel | Built:
    """The kernel that any process has built for this key, which spares even writing its code."""
    if prints_kernels() or digest.SOURCE is None:
        return build()
    if content := disk.load((key, target)):
        return Kernel.from_bytes(content, target)
    built = build()
    # A module that was imported late may be newer than the SOURCE.
    if isinstance(built, Kernel) and digest.source_digest() == digest.SOURCE:
        disk.store((key, target), built.to_bytes())
    return built
