"""The structs that CUDA kernels take by value. Their layout is read from the source, so it cannot drift."""

import functools
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

NUMBERS = {
    "Byte": np.uint8, "short": np.int16, "int": np.int32, "unsigned": np.uint32, "Int": np.int64,
    "Word": np.uint64, "float": np.float32, "double": np.float64,
}  # fmt: skip
STRUCT = re.compile(r"^struct (\w+) \{\n(.*?)\n(?:\n|\};)", re.DOTALL | re.MULTILINE)
DECLARATION = re.compile(r"\s*(?:const )?(\w+)(\*?) ([\w, ]+);")


@functools.cache
def layouts(source: str) -> dict[str, np.dtype]:
    """The structs in `source`, by name. Their fields come first, and an empty line ends those."""
    found: dict[str, np.dtype] = {}
    for name, body in STRUCT.findall(source):
        fields = []
        for declaration in filter(None, map(DECLARATION.match, body.splitlines())):
            kind, star, names = declaration.groups()
            member = found[kind] if kind in found else np.dtype(NUMBERS[kind])
            member = np.dtype(np.uint64, metadata={"points_to": member}) if star else member
            fields += [(field, member) for field in names.split(", ")]
        found[name] = np.dtype(fields, align=True)
    return found


class Struct:
    """One value of a struct. It keeps alive the arrays that it points to."""

    def __init__(self, layout: np.dtype, interface: str, fields: Mapping[str, Any]) -> None:
        """`fields` are numbers, arrays with the attribute `interface`, None, or inner structs' fields."""
        self.arrays: list[Any] = []
        self.interface = interface
        # As plain bytes. Describing the fields to CuPy would take most of a launch's time.
        self.record = np.array([self._value(layout, fields)], layout).view(f"V{layout.itemsize}")

    def _value(self, layout: Any, given: Any) -> Any:
        if layout.names:
            named = dict(zip(layout.names, given, strict=True)) if isinstance(given, Sequence) else given
            if set(named) != set(layout.names):
                raise TypeError(f"Fields missing or unknown: {sorted(set(named) ^ set(layout.names))}")
            return tuple(self._value(layout[name], named[name]) for name in layout.names)
        if not layout.metadata or given is None:
            return given or 0
        wanted = layout.metadata["points_to"]
        if given.dtype != (np.int32 if wanted.names else wanted) or not given.flags.c_contiguous:
            raise TypeError(f"A kernel needs a contiguous array of {wanted}, not one of {given.dtype}.")
        self.arrays.append(given)
        return getattr(given, self.interface)["data"][0]
