"""A stand-in for two GPUs in torch: the numbers are the CPU's, and the rules are CUDA's.

A tensor is on a GPU if its storage has been marked so. It then says that it is on `cuda:N`, and refuses
`.numpy()`, NumPy's functions, and any operation with a tensor or a generator of another device.
"""

import functools
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import torch
from lightning.pytorch.accelerators import CUDAAccelerator
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from tests import host_cuda
from tests.host_cuda import Device

GPUS = 2
CPU = torch.device("cpu")
PRODUCTS = {"matmul", "__matmul__", "mm", "mv", "bmm", "dot", "addmm", "tensordot", "einsum"}
# These look at tensors of several devices without computing on them together.
UNCHECKED = {"copy_", "__set__", "_has_compatible_shallow_copy_type", "backward", "view_as", "expand_as"}
Generator = torch.Generator


def _holder(tensor):
    return tensor.untyped_storage() if tensor.layout == torch.strided else tensor


def device_of(tensor):
    return getattr(_holder(tensor), "gpu", CPU)


def _placed(result, device):
    for tensor in filter(torch.is_tensor, tree_leaves(result)) if device != CPU else ():
        _holder(tensor).gpu = device
    return result


def _resolved(device):
    device = torch.device("cuda", device) if isinstance(device, int) else torch.device(device)
    if device.type != "cuda":
        return device
    assert (device.index or 0) < GPUS, "invalid device ordinal"
    return torch.device("cuda", Device.current() if device.index is None else device.index)


class _Generators(type):
    def __call__(cls, device="cpu"):
        generator = type("Marked", (Generator,), {})()
        generator.gpu = _resolved(device)
        return generator

    def __instancecheck__(cls, instance):
        return isinstance(instance, Generator)


class CudaRules(TorchFunctionMode):
    def __torch_function__(self, function, types, arguments=(), options=None):
        name, options = function.__name__, dict(options or {})
        if name == "__get__":
            return self._attribute(function, arguments[0])
        if name in ("to", "cpu", "cuda"):
            return self._moved(name, *arguments, **options)
        tensors = list(filter(torch.is_tensor, tree_leaves((arguments, options))))
        if name in ("numpy", "__array__") and device_of(tensors[0]) != CPU:
            raise TypeError(f"can't convert {device_of(tensors[0])} device type tensor to numpy.")
        if name in UNCHECKED or name == "_parse_to":
            return function(*arguments, **options)
        device = self._common_device(name, tensors, arguments)
        if options.get("device") is not None:
            device, options["device"] = _resolved(options["device"]), None
            if name == "as_tensor" and device != CPU:  # It would share the host's memory.
                return _placed(function(*arguments, **options).clone(), device)
        if (generator := options.get("generator")) and getattr(generator, "gpu", CPU).type != device.type:
            raise RuntimeError(f"Expected a '{device.type}' device type for generator")
        if device != CPU and name in PRODUCTS and not tensors[0].is_floating_point():
            raise RuntimeError(f"{name} is not implemented on CUDA for {tensors[0].dtype}")
        return _placed(function(*arguments, **options), device)

    def _common_device(self, name, tensors, arguments):
        if name in ("__getitem__", "__setitem__") and device_of(tensors[0]) != CPU:
            # The host's indices are uploaded, and so are the values for a slice.
            is_scattered = name == "__setitem__" and any(map(torch.is_tensor, tree_leaves(arguments[1])))
            tensors = [t for t in tensors if device_of(t) != CPU or (is_scattered and t is arguments[2])]
        elif name == "__setitem__" and not any(map(torch.is_tensor, tree_leaves(arguments[1]))):
            return CPU
        devices = {device_of(tensor) for tensor in tensors if tensor.ndim or device_of(tensor) != CPU}
        if len(devices) > 1:
            raise RuntimeError(f"{name} expected all tensors to be on the same device, but found {devices}")
        return next(iter(devices), CPU)

    def _attribute(self, getter, tensor):
        name, device = getattr(getter.__self__, "fget", getter.__self__).__name__, device_of(tensor)
        if device == CPU:
            return getter(tensor)
        if name == "__cuda_array_interface__":
            return tensor.numpy().__array_interface__
        own = {"device": device, "is_cuda": True, "is_cpu": False}
        return own[name] if name in own else _placed(getter(tensor), device)

    def _moved(self, name, tensor, *arguments, copy=False, **options):
        if name == "to":
            like = arguments[0] if arguments and torch.is_tensor(arguments[0]) else None
            device, dtype, _, layout = torch._C._nn._parse_to(*arguments, **options)
            device = device_of(like) if like is not None else _resolved(device or device_of(tensor))
        else:
            device, dtype, layout = _resolved(arguments[0] if arguments else name), None, None
        copy = copy or device != device_of(tensor)
        return _placed(Tensor.to(tensor, dtype or tensor.dtype, copy=copy, memory_format=layout), device)


class Graph(TorchDispatchMode):
    """A CUDA graph: a replay runs the same operations on the same memory, and no Python."""

    def __init__(self):
        super().__init__()
        self.operations = []

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        assert operation is not torch.ops.aten._local_scalar_dense.default, "A recording cannot wait."
        result = operation(*arguments, **options or {})
        if not operation.is_view:  # Aliases, which keep autograd's history out of the record.
            self.operations.append(
                tree_map_only(Tensor, Tensor.detach, (operation, arguments, options, result))
            )
        return result

    @torch.no_grad()
    def replay(self):
        with torch._C.DisableTorchFunction():
            for operation, arguments, options, result in self.operations:
                fresh = operation(*arguments, **options or {})
                for kept, own in zip(tree_leaves(result), tree_leaves(fresh), strict=True):
                    if kept is not None:
                        kept.copy_(own)


def _under_rules(work, *arguments):
    with CudaRules():
        return work(*arguments)


class _Pool(ThreadPoolExecutor):
    """torch's modes belong to a thread."""

    def submit(self, work, *arguments):
        return super().submit(_under_rules, work, *arguments)


@contextmanager
def installed(monkeypatch):
    """Within this, recon and Lightning find two GPUs that work, and CuPy."""
    host_cuda.install(monkeypatch)
    changes = {
        "recon.resources.devices._gpus_seen": lambda: GPUS,
        "recon.resources.devices._fault": lambda _: None,
        "recon.resources.devices._description": lambda _: "a stand-in",
        "recon.resources.devices.free_gpu_memory": lambda *_: 1 << 36,
        "recon.resources.threads._pool": functools.cache(lambda threads, _: _Pool(threads)),
        "torch.Generator": _Generators("Generator", (), {}),
        "torch.cuda.CUDAGraph": Graph,
        "torch.cuda.graph": lambda graph, **_: graph,
        "torch.cuda.Stream": object,
        "torch.cuda.set_device": lambda device: Device(_resolved(device).index).use(),
        "lightning.pytorch.accelerators.cuda.num_cuda_devices": lambda: GPUS,
        "lightning.pytorch.accelerators.cuda._check_cuda_matmul_precision": lambda _: None,
    }
    for name, value in changes.items():
        monkeypatch.setattr(name, value)
    monkeypatch.setattr(CUDAAccelerator, "parse_devices", staticmethod(list))
    with CudaRules():
        yield
