"""One axis of a staggered grid: its differences, and the waves that make them diagonal.

A quantity lies either at the voxels' centres or on the faces between them. Face f is before voxel f.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import torch
from torch import Tensor

ALL, FIRST, LAST = slice(None), slice(1), slice(-1, None)
BUT_FIRST, BUT_LAST, INNER = slice(1, None), slice(-1), slice(1, -1)
LONGEST_BY_MATRIX = 640  # Up to here, one matrix product is faster than an FFT of twice the length.


class Axis(ABC):
    """`stencil` is the difference from centres to faces, as terms (faces, centres, weight)."""

    faces: int
    stencil: list[tuple[slice, slice, float]]

    def __init__(self, dim: int, voxels: int, step: float, like: Tensor) -> None:
        self.dim, self.voxels, self.step, self.like = dim, voxels, step, like

    def add_to_faces(self, out: Tensor, centres: Tensor, sign: float = 1.0) -> None:
        """Add the derivative of a quantity at the centres to one on the faces."""
        for on_faces, on_centres, weight in self.stencil:
            self._part(out, on_faces).add_(self._part(centres, on_centres), alpha=sign * weight / self.step)

    def add_to_centres(self, out: Tensor, faces: Tensor, sign: float = 1.0) -> None:
        """The converse, which is the negative transpose."""
        for on_faces, on_centres, weight in self.stencil:
            self._part(out, on_centres).sub_(self._part(faces, on_faces), alpha=sign * weight / self.step)

    @abstractmethod
    def sides(self, field: Tensor) -> tuple[Tensor, Tensor]:
        """The voxels before each face, and those after it."""

    @property
    @abstractmethod
    def symbol(self) -> Tensor:
        """By what the derivative from faces to centres multiplies each wave."""

    @property
    def face_scales(self) -> Tensor:
        """Values on faces are stored times the root of the share of their cell that is in the image."""
        return self._along(self.like.new_ones(self.faces))

    def _part(self, field: Tensor, part: slice) -> Tensor:
        return field[(*(ALL,) * self.dim, part)]

    def _along(self, vector: Tensor) -> Tensor:
        return vector.reshape(-1, *(1,) * (2 - self.dim))


class PeriodicAxis(Axis):
    """Its waves are those of the FFT. The last axis has half of them, since the fields are real."""

    def __init__(self, dim: int, voxels: int, step: float, like: Tensor) -> None:
        super().__init__(dim, voxels, step, like)
        self.faces = voxels
        self.stencil = [(ALL, ALL, 1), (BUT_FIRST, BUT_LAST, -1), (FIRST, LAST, -1)]

    def sides(self, field: Tensor) -> tuple[Tensor, Tensor]:
        return field.roll(1, self.dim), field

    @property
    def symbol(self) -> Tensor:
        frequencies = torch.fft.rfftfreq if self.dim == 2 else torch.fft.fftfreq
        cycles = frequencies(self.voxels, dtype=self.like.dtype, device=self.like.device)
        return self._along(torch.expm1(2j * math.pi * cycles) / self.step)


class MirroredAxis(Axis):
    """The image is continued by its mirror images, so its waves are sines and cosines.

    Under an even load the two end faces stay plane and bear no shear. Under an odd one they do not slide,
    and bear no normal stress.
    """

    def __init__(self, dim: int, voxels: int, step: float, like: Tensor, is_odd: bool) -> None:
        super().__init__(dim, voxels, step, like)
        self.faces, self.is_odd = voxels + 1, is_odd
        self.stencil = [(INNER, BUT_FIRST, 1), (INNER, BUT_LAST, -1)]
        self.stencil += [(FIRST, FIRST, 2**0.5), (LAST, LAST, -(2**0.5))] if is_odd else []

    def sides(self, field: Tensor) -> tuple[Tensor, Tensor]:
        padded = torch.cat([self._part(field, FIRST), field, self._part(field, LAST)], self.dim)
        return self._part(padded, BUT_LAST), self._part(padded, BUT_FIRST)

    @property
    def symbol(self) -> Tensor:
        return self._along((-2 if self.is_odd else 2) * torch.sin(self._angles / 2) / self.step)

    @property
    def face_scales(self) -> Tensor:
        return self._along(self._halved_ends)

    def to_waves(self, field: Tensor, on_faces: bool) -> Tensor:
        """The orthonormal sine or cosine transform. There are `voxels + 1` waves, some of them absent."""
        if self.voxels <= LONGEST_BY_MATRIX:
            return self._product(self._matrices[on_faces].T, field)
        return self._fft(field.movedim(self.dim, -1), on_faces).movedim(-1, self.dim)

    def from_waves(self, waves: Tensor, on_faces: bool) -> Tensor:
        if self.voxels <= LONGEST_BY_MATRIX:
            return self._product(self._matrices[on_faces], waves)
        # The inverse FFT counts the first and the last wave half.
        spectrum = waves.movedim(self.dim, -1) * self._phases(on_faces).conj() / self._halved_ends**2
        field = self.voxels * torch.fft.irfft(spectrum)[..., : self.voxels + on_faces]
        return (field * self._halved_ends if on_faces else field).movedim(-1, self.dim)

    def _fft(self, rows: Tensor, on_faces: bool) -> Tensor:
        rows = rows * self._halved_ends if on_faces else rows
        return (torch.fft.rfft(rows, 2 * self.voxels) * self._phases(on_faces)).real

    def _phases(self, on_faces: bool) -> Tensor:
        """These turn the FFT of a row that is padded with zeros into sums of sines or of cosines."""
        is_cosine = on_faces == self.is_odd
        shift = torch.exp(-1j * self._angles * (0 if on_faces else 0.5))
        return (2 / self.voxels) ** 0.5 * self._halved_ends * shift * (1 if is_cosine else 1j)

    def _product(self, matrix: Tensor, field: Tensor) -> Tensor:
        if self.dim == 2:
            return field @ matrix.T
        return matrix @ field if self.dim == 1 else (matrix @ field.flatten(1)).unflatten(1, field.shape[1:])

    @cached_property
    def _matrices(self) -> list[Tensor]:
        """(places, waves), for centres and for faces."""
        units = (self.like.new_ones(self.voxels + on_faces).diag() for on_faces in (False, True))
        return [self._fft(unit, len(unit) == self.faces).contiguous() for unit in units]

    @cached_property
    def _angles(self) -> Tensor:
        return torch.linspace(0, math.pi, self.faces, dtype=self.like.dtype, device=self.like.device)

    @cached_property
    def _halved_ends(self) -> Tensor:
        scales = self.like.new_ones(self.faces)
        scales[:: self.voxels] = 0.5**0.5
        return scales
