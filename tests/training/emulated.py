"""A device that computes on the CPU, but refuses what a GPU would: CPU operands, NumPy and, if asked, float64.

Importing this registers the device for the whole process.
"""

import torch
from lightning.pytorch.accelerators import CPUAccelerator
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("emulated")
DEVICE, aten = torch.device("emulated", 0), torch.ops.aten
TAKES_CPU_OPERANDS = (aten.copy_, aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
state = {"float64": True, "products": set()}


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, inner):
        if inner.dtype == torch.float64 and not state["float64"]:
            raise TypeError("This device has no float64.")
        layout = {"strides": inner.stride(), "storage_offset": inner.storage_offset(), "dtype": inner.dtype}
        return torch.Tensor._make_wrapper_subclass(cls, inner.shape, device=DEVICE, **layout)

    def __init__(self, inner):
        self.inner = inner

    def __repr__(self):
        return f"Remote({self.inner})"

    def __tensor_flatten__(self):
        return ["inner"], None

    @staticmethod
    def __tensor_unflatten__(parts, *_):
        return Remote(parts["inner"])

    def __reduce_ex__(self, protocol):
        return self.inner.detach().clone().__reduce_ex__(protocol)

    def tolist(self):
        return self.inner.tolist()

    @classmethod
    def __torch_dispatch__(cls, operation, types, arguments=(), options=None):
        options = options or {}
        tensors = [each for each in tree_leaves((arguments, options)) if torch.is_tensor(each)]
        strays = [each for each in tensors if not isinstance(each, Remote) and each.dim()]
        indexes_cpu = not isinstance(arguments[0], Remote) and operation.overloadpacket is not aten.copy_
        if strays and (operation.overloadpacket not in TAKES_CPU_OPERANDS or indexes_cpu):
            raise RuntimeError(f"{operation} got tensors on two devices.")
        leaves = options.get("device", DEVICE).type == "cpu"
        if leaves and tensors[0].is_floating_point() and options.get("dtype") == torch.float64 and not state["float64"]:
            raise TypeError("This device cannot convert to float64.")
        if operation.overloadpacket in (aten.mm, aten.addmm, aten.bmm):
            state["products"].add(tensors[0].dtype)
        result = operation(*tree_map(_local, arguments), **tree_map(_local, options))
        if leaves or (operation.overloadpacket is aten.copy_ and not isinstance(arguments[0], Remote)):
            return result
        return return_and_correct_aliasing(operation, arguments, options, tree_map_only(torch.Tensor, Remote, result))


def _local(value):
    return (
        value.inner if isinstance(value, Remote) else torch.device("cpu") if isinstance(value, torch.device) else value
    )


def _factory(operation):
    return lambda *arguments, **options: Remote(operation(*arguments, **options | {"device": torch.device("cpu")}))


_LIBRARY = torch.library.Library("aten", "IMPL")
for _each in (aten.empty.memory_format, aten.empty_strided.default, aten.arange.default, aten.arange.start):
    _LIBRARY.impl(_each, _factory(_each), "PrivateUse1")
for _each in (aten.arange.start_step, aten.eye.default, aten.eye.m):
    _LIBRARY.impl(_each, _factory(_each), "PrivateUse1")


def _copy_from(source, target, non_blocking=False):
    _local(target).copy_(_local(source))
    return target


_LIBRARY.impl("_copy_from", _copy_from, "PrivateUse1")


class Accelerator(CPUAccelerator):
    def setup_device(self, device):
        pass
