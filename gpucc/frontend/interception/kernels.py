"""Kernels in PyTorch's dispatcher that hand its products to an engine. It is loaded only on demand.

They lie below autograd, autocast and vmap, and just above the CPU's and CUDA's own kernels. So they see every
product, whichever function or backward formula it came from, and PyTorch still records the gradients.

A ``TorchDispatchMode`` would see the same, but it sends every operation through Python, and nine in ten are
not products. These kernels are registered under a dispatch key that PyTorch leaves unused, and that is on
only within ``torch_mode``. Other operations fall through it in C++.
"""

# ruff: noqa: SLF001 (the dispatcher's thread-local state has no public names)

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch

from gpucc.frontend.interception.routing import CODED, DIRECT, LEFT, TensorRouter

_KEY_NAME = "CustomRNGKeyId"
_KEY = torch._C._parse_dispatch_key(_KEY_NAME)
_OURS = torch._C.DispatchKeySet(_KEY)
_SLOT = "gpucc.torch_mode"  # in the thread-local state, which autograd hands to its own threads


class _Form(NamedTuple):
    """A kernel that computes ``a @ b``, or if it ``adds``, ``beta · addend + alpha · a @ b``."""

    ndims: tuple[int, int]
    adds: bool = False


_PRODUCTS = {
    "mm": _Form((2, 2)),
    "bmm": _Form((3, 3)),
    "mv": _Form((2, 1)),
    "dot": _Form((1, 1)),
    "vdot": _Form((1, 1)),
    "addmm": _Form((2, 2), adds=True),
    "baddbmm": _Form((3, 3), adds=True),
    "addbmm": _Form((3, 3), adds=True),
    "addmv": _Form((2, 1), adds=True),
}

# Kernels with products inside that cannot be taken out. They are only counted.
_ATTENTION = "flash_attention_for_cpu", "flash_attention", "efficient_attention", "cudnn_attention"
_QUANTIZED = "_weight_int8pack_mm", "_weight_int4pack_mm", "_weight_int4pack_mm_for_cpu"
_FUSED = {
    "fused attention": [f"_scaled_dot_product_{x}{end}" for x in _ATTENTION for end in ("", "_backward")],
    "a recurrent layer": [x + end for x in ("mkldnn_rnn_layer", "_cudnn_rnn") for end in ("", "_backward")],
    "a convolution": ["convolution", "convolution_backward", "conv_tbc"],
    "a fused activation": ["_addmm_activation"],
    "a quantized product": ["_int_mm", "_scaled_mm", "_scaled_mm_v2", *_QUANTIZED],
    "a grouped product": ["_grouped_mm", "_scaled_grouped_mm", "_scaled_grouped_mm_v2"],
}


@contextmanager
def intercepted(router: TensorRouter) -> Iterator[None]:
    outer = torch._C._get_obj_in_tls(_SLOT) if torch._C._is_key_in_tls(_SLOT) else None
    torch._C._stash_obj_in_tls(_SLOT, router)
    try:
        with torch._C._IncludeDispatchKeyGuard(_KEY):
            yield
    finally:
        if outer is None:
            torch._C._remove_obj_from_tls(_SLOT)
        else:
            torch._C._stash_obj_in_tls(_SLOT, outer)


class _Kernel:
    """Stands before one overload of PyTorch's kernel ``name``. Given a ``reason``, it only counts."""

    def __init__(self, overload: Any, name: str, reason: str | None = None) -> None:
        self._overload, self._name, self._left = overload, name, reason and f"{LEFT}: {reason}"
        self._in_place = overload.__name__.partition(".")[0] == f"{name}_"

    def __call__(self, keys: Any, *arguments: Any, **options: Any) -> Any:
        router: TensorRouter = torch._C._get_obj_in_tls(_SLOT)
        with torch._C._ExcludeDispatchKeyGuard(_OURS):
            # A forked child, such as a DataLoader's, has the mode but none of the engine's threads.
            if router.pid != os.getpid() or arguments[0].is_meta:
                return self._overload.redispatch(keys - _OURS, *arguments, **options)
            c, route, flops = (None, self._left, 0) if self._left else self._try(router, arguments, options)
            if c is None:
                c = self._overload.redispatch(keys - _OURS, *arguments, **options)
        router.count(self._name, route, flops)
        return c

    def _try(self, router: TensorRouter, arguments: Any, options: dict[str, Any]) -> tuple[Any, str, int]:
        """The result, or None if PyTorch's kernel is to give it; its route; and its operations."""
        a, b = arguments[-2:]
        form = _PRODUCTS[self._name]
        if not _fit(form, a, b):
            return None, f"{LEFT}: its operands differ in type or shape", 0  # and PyTorch raises
        route, flops, may_recurse = router.decide(a, b)
        if route != CODED and not may_recurse:
            return None, route, flops
        addend = arguments[0] if form.adds else None
        out, alpha, beta = (
            addend if self._in_place else options.get("out"),
            options.get("alpha", 1),
            options.get("beta", 1),
        )
        shape = (*a.shape[self._name == "addbmm" : -1], *b.shape[1:][-1:])
        if not _is_usual(a, shape, addend, out, (alpha, beta), in_place=self._in_place):
            return None, f"{LEFT}: its arguments are unusual", flops

        if self._name == "addbmm":
            a, b = a.transpose(0, 1).flatten(1), b.flatten(0, 1)
        a, b = (a.conj_physical() if self._name == "vdot" else a).detach(), b.detach()
        # Half precision is rounded once, after the scaling and the sum.
        wide = form.adds and a.is_floating_point() and a.itemsize == 2
        typing = {"order": "C", "dtype": np.float32} if wide else {"order": "C"}
        with np.errstate(all="ignore"):
            c = (router.session.matmul if route == CODED else router.session.beat_blas)(a, b, None, typing)
        if c is None:
            return None, DIRECT, flops
        if alpha != 1:
            c.mul_(alpha)
        if addend is not None and beta != 0:  # at 0 even its NaNs are ignored
            c.add_(addend, alpha=beta)
        if out is None:
            return c.to(a.dtype), route, flops
        return (out if out.shape == shape else out.resize_(shape)).copy_(c), route, flops


def _fit(form: _Form, a: Any, b: Any) -> bool:
    left, right = a.shape, b.shape
    if (len(left), len(right)) != form.ndims or a.dtype != b.dtype or a.device != b.device:
        return False
    return (left[0], left[2]) == right[:2] if len(left) == 3 else left[-1] == right[0]


def _is_usual(
    a: Any, shape: tuple[int, ...], addend: Any, out: Any, factors: tuple[Any, Any], *, in_place: bool
) -> bool:
    """Otherwise PyTorch has an error, a warning or a special rule for the call."""
    if any(x is not None and (x.dtype != a.dtype or x.device != a.device) for x in (addend, out)):
        return False
    if out is not None and out.shape != shape and (in_place or out.numel()):
        return False
    if addend is None:
        return True
    lengths = zip(reversed(addend.shape), reversed(shape), strict=False)
    broadcasts = addend.ndim <= len(shape) and all(own in (1, size) for own, size in lengths)
    kinds = int | float | complex if a.is_complex() else int | float if a.is_floating_point() else int
    return broadcasts and factors[0] != 0 and all(isinstance(factor, kinds) for factor in factors)


def _register() -> list[Any]:
    """The libraries, which must be kept. They are never removed, since another thread may be inside one."""
    others, library = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
    others.fallback(torch.library.fallthrough_kernel, _KEY_NAME)

    def stand_before(packet: str, overload: str, name: str, reason: str | None = None) -> None:
        if found := getattr(getattr(torch.ops.aten, packet, None), overload, None):
            library.impl(found, _Kernel(found, name, reason), _KEY_NAME, with_keyset=True)

    for name in _PRODUCTS:
        for packet, overload in (name, "default"), (name, "out"), (f"{name}_", "default"):
            stand_before(packet, overload, name)
        for overload in "dtype", "dtype_out":
            stand_before(name, overload, name, "it has an out_dtype")
    for reason, names in _FUSED.items():
        for name in names:
            stand_before(name, "default", name, reason)
    return [others, library]


_libraries = _register()
