"""Linear elasticity on a staggered grid (Schneider, Ospald and Kabel, 2016).

Each displacement lies on the faces that it is normal to, normal strains at the voxels' centres, and shear
strains on their edges. Unlike Fourier's own derivative, this converges when pores are empty.
"""

import math
from collections.abc import Iterator, Sequence
from functools import reduce

import torch
from torch import Tensor

from recon.mechanics.axes import Axis, MirroredAxis, PeriodicAxis

VOIGT = ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1))  # zz yy xx yx zx zy
MOST_LAME_RATIO = 10.0  # Of the reference medium. Beyond it, the preconditioner loses digits.


class StaggeredGrid:
    """One image under a mean strain of 1 in the Voigt component `load`.

    A displacement is the fluctuation about that strain: its three components in one flat tensor.
    """

    def __init__(self, lame: Tensor, shear: Tensor, spacing: Sequence[float], periodic: bool, load: int):
        self.lame, self.shear, self.load = lame, shear, load
        is_odd = [load >= 3 and dim in VOIGT[load] for dim in range(3)]
        self.axes: list[Axis] = [
            # A single layer stands for a prism without end.
            PeriodicAxis(dim, voxels, step, shear)
            if periodic or (dim, voxels) == (0, 1)
            else MirroredAxis(dim, voxels, step, shear, is_odd[dim])
            for dim, (voxels, step) in enumerate(zip(shear.shape, spacing, strict=True))
        ]
        self.periodic = periodic
        self.shapes = [self._shape(dim) for dim in range(3)]
        self.edge_shear = {pair: self._on_edges(*pair) for pair in VOIGT[3:]}

        self.symbols = [axis.symbol if periodic else axis.symbol.real for axis in self.axes]
        laplacian = reduce(torch.add, (symbol.abs() ** 2 for symbol in self.symbols))
        self.inverse_laplacian = torch.where(laplacian > 0, 1 / laplacian, 0)
        ratio = (lame.mean() / shear.mean()).clamp(0, MOST_LAME_RATIO)
        self.coupling = self.inverse_laplacian * (1 + ratio) / (2 + ratio)

    def zeros(self) -> Tensor:
        return self.shear.new_zeros(sum(map(math.prod, self.shapes)))

    def strains(self, displacement: Tensor, is_loaded: bool = True) -> Iterator[Tensor]:
        """In Voigt's order, with engineering shears. One at a time, to spare memory."""
        components = self._components(displacement)
        for place, (i, j) in enumerate(VOIGT):
            strain = self.shear.new_zeros(self.shear.shape if i == j else self._shape(i, j))
            if is_loaded and place == self.load:
                strain += self._scales(place)
            if i == j:
                self.axes[i].add_to_centres(strain, components[i])
            else:
                self.axes[j].add_to_faces(strain, components[i])
                self.axes[i].add_to_faces(strain, components[j])
            yield strain

    def stresses(self, displacement: Tensor, is_loaded: bool = True) -> Iterator[Tensor]:
        strains = self.strains(displacement, is_loaded)
        normal = [next(strains) for _ in range(3)]
        tension = (normal[0] + normal[1]).add_(normal[2]).mul_(self.lame)
        for strain in normal:
            yield torch.addcmul(tension, self.shear, strain, value=2, out=strain)
        for pair, strain in zip(VOIGT[3:], strains, strict=True):
            yield strain.mul_(self.edge_shear[pair])

    def forces(self, displacement: Tensor, is_loaded: bool = True) -> Tensor:
        """The divergence of the stress, which is zero in equilibrium."""
        total = self.zeros()
        components = self._components(total)
        for (i, j), stress in zip(VOIGT, self.stresses(displacement, is_loaded), strict=True):
            if i == j:
                self.axes[i].add_to_faces(components[i], stress)
            else:
                self.axes[j].add_to_centres(components[i], stress)
                self.axes[i].add_to_centres(components[j], stress)
        return total

    def green(self, forces: Tensor) -> Tensor:
        """The displacement that `forces` give a uniform medium whose shear modulus is 1."""
        waves = [self._to_waves(component, dim) for dim, component in enumerate(self._components(forces))]
        divergence = waves[0] * self.symbols[0]
        for wave, symbol in zip(waves[1:], self.symbols[1:], strict=True):
            divergence.addcmul_(wave, symbol)
        divergence *= self.coupling
        for wave, symbol in zip(waves, self.symbols, strict=True):
            wave.addcmul_(divergence, symbol.conj(), value=-1).mul_(self.inverse_laplacian)
        return torch.cat([self._from_waves(wave, dim).flatten() for dim, wave in enumerate(waves)])

    def means(self, fields: Iterator[Tensor]) -> Tensor:
        """(6,), in float64: of the strains or of the stresses."""
        sums = [
            (component * self._scales(place)).sum(dtype=torch.float64)
            for place, component in enumerate(fields)
        ]
        return torch.stack(sums) / self.shear.numel()

    def von_mises(self, displacement: Tensor) -> Tensor:
        """In each voxel. Its shear stresses are the means of those on its edges."""
        stresses = self.stresses(displacement)
        zz, yy, xx = (next(stresses) for _ in range(3))
        squares = ((zz - yy) ** 2 + (yy - xx) ** 2 + (xx - zz) ** 2) / 2
        for place, stress in enumerate(stresses, 3):
            stress /= self._scales(place)
            for dim in VOIGT[place]:
                stress = (stress + stress.roll(-1, dim)).narrow(dim, 0, self.shear.shape[dim]) / 2
            squares += 3 * stress**2
        return squares.sqrt_() * (self.shear > 0)

    def _on_edges(self, i: int, j: int) -> Tensor:
        """The shear modulus between four voxels: two pairs in series, whichever way is softer.

        So a laminate is exact, and a corner of three solid voxels gets 2/3. The cap leaves those two as they
        are, and keeps voxels that touch only at the edge from holding each other.
        """
        (a, b), (c, d) = (self.axes[j].sides(side) for side in self.axes[i].sides(self.shear))
        pairs = torch.minimum(_in_series(a + b, c + d), _in_series(a + c, b + d)) / 2
        through_faces = torch.minimum(
            _in_series(a, b) + _in_series(c, d), _in_series(a, c) + _in_series(b, d)
        )
        return torch.minimum(pairs, through_faces * (2 / 3))

    def _scales(self, place: int) -> Tensor | float:
        i, j = VOIGT[place]
        return 1.0 if i == j else self.axes[i].face_scales * self.axes[j].face_scales

    def _shape(self, *on_faces: int) -> list[int]:
        return [axis.faces if axis.dim in on_faces else axis.voxels for axis in self.axes]

    def _components(self, flat: Tensor) -> list[Tensor]:
        parts = flat.split([math.prod(shape) for shape in self.shapes])
        return [part.view(shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def _to_waves(self, component: Tensor, dim: int) -> Tensor:
        for axis in self.axes:
            if isinstance(axis, MirroredAxis):
                component = axis.to_waves(component, axis.dim == dim)
        return torch.fft.rfftn(component) if self.periodic else component

    def _from_waves(self, waves: Tensor, dim: int) -> Tensor:
        for axis in self.axes:
            if isinstance(axis, MirroredAxis):
                waves = axis.from_waves(waves, axis.dim == dim)
        return torch.fft.irfftn(waves, self.shear.shape) if self.periodic else waves


def _in_series(a: Tensor, b: Tensor) -> Tensor:
    return 2 / (1 / a + 1 / b)
