"""What `Model` and `Upscaler` share: settings and plain arrays, and so one safetensors file."""

import copy
from collections.abc import Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self

from typing_extensions import TypeVar

from recon import config
from recon.data.material import Material
from recon.errors import ReconError, warn
from recon.methods.core.arrays import CUSTOM, REFINE, Arrays, under
from recon.storage import PathLike, require_absent
from recon.stored import model_file

if TYPE_CHECKING:
    from torch import nn

S = TypeVar("S", bound=config.Settings, default=config.Settings)


class Fitted(Generic[S]):
    Settings: ClassVar[type[config.Settings]] = config.Settings
    file_kind: ClassVar[str]
    holds_of_image: ClassVar[str] = ""  # If its file has pieces of the image, what they are.
    networks: "Mapping[str, nn.Module]" = MappingProxyType({})  # The user's own, by name.

    def __init__(self, method: str, settings: S, material: Material, arrays: Arrays) -> None:
        self.method = method
        self.settings = settings
        self.material = material
        self.arrays = {name: array for name, array in arrays.items() if not name.startswith(REFINE)}
        self.added = arrays  # Its further keys are recon's, and not the method's.

    @property
    def has_own_code(self) -> bool:
        """Whether its file opens only if the user names that code."""
        return bool(self.networks) or ":" in self.method

    def all_arrays(self) -> Arrays:
        return self.added | self.arrays

    def attach(self, networks: "Mapping[str, nn.Module]") -> Self:
        """Give copies of the user's own `networks` their stored weights. A file holds no code."""
        stored = sorted({name.partition("/")[0] for name in under(CUSTOM, self.arrays)})
        if stored != sorted(networks):
            example = ", ".join(f"'{name}': MyNetwork()" for name in stored)
            raise ReconError(
                f"This model has {len(stored)} network(s) of your own, and a file holds no code. "
                f"Open it in Python with networks={{{example}}}, or repeat its keys of method.network."
            )
        if networks:
            from recon.methods.core.tensors import loaded

            self.networks = {
                name: loaded(copy.deepcopy(network).cpu(), under(f"{CUSTOM}{name}/", self.arrays))
                for name, network in networks.items()
            }
        return self

    def save(self, path: PathLike, *, overwrite: bool = True) -> None:
        """Write the model as one safetensors file, for `recon.load_model`.

        Parameters
        ----------
        path : str or Path
            By custom it ends in `.safetensors`. The file is whole or absent.
        overwrite : bool
            Whether to replace a file of that name.

        Examples
        --------
        >>> import recon
        >>> recon.fit("example:section", "grf").save("section.safetensors")
        """
        if not overwrite:
            require_absent(path)
        if self.holds_of_image:
            warn(f"A model of method={self.method} holds {self.holds_of_image}. Mind that if you share it.")
        model_file.write(path, self.header(), self.stored_arrays())

    def _repr_html_(self) -> str:
        from recon.reporting import notebook
        from recon.reporting.page import Table

        settings = [*config.flatten(self.settings.model_dump())]
        return notebook.html(repr(self).strip("<>"), Table(["setting", ""], settings))

    def __repr__(self) -> str:
        return f"<{self.method} model of {self.material}>"

    def stored_arrays(self) -> Arrays:
        """Those that its file holds."""
        return self.all_arrays()

    def header(self) -> dict[str, Any]:
        """All that its file holds beside the arrays."""
        about = {"kind": self.file_kind, "method": self.method, "settings": self.settings.model_dump()}
        return about | self.material.to_json()
