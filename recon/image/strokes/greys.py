"""The grey scale of a scan, and how another scan of the series is put onto it."""

from typing import NamedTuple

import numpy as np

from recon.errors import warn
from recon.image import blocks
from recon.image.blocks import Window
from recon.image.microstructure import Microstructure

SURVEYED_VOXELS = 1 << 18
ENDS = (0.01, 0.99)  # Unlike the mean, these quantiles hardly move with the fractions of the phases.
PLAIN_MOVE = 0.1  # Of an end, as a share of the range.


class Greys(NamedTuple):
    """Each has a value for each channel."""

    mean: np.ndarray
    deviation: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, image: Microstructure) -> "Greys":
        parts = (channels_in(image, window) for window in surveyed(image))
        values = np.hstack([part.reshape(len(part), -1) for part in parts]).astype(float)
        deviation = np.nanstd(values, axis=1)
        return cls(
            np.nanmean(values, axis=1),
            np.where(deviation > 0, deviation, 1),
            *np.nanquantile(values, ENDS, axis=1),
        )

    def for_scan(self, image: Microstructure, matches: bool | None) -> "Greys":
        """What standardises `image` likewise. If one end alone has moved, a phase may be absent."""
        own, span = Greys.of(image), self.high - self.low
        has_moved = np.abs([own.low - self.low, own.high - self.high]) > PLAIN_MOVE * np.maximum(
            span, self.deviation
        )
        is_matched = bool(has_moved.all(axis=0).any()) if matches is None else matches
        if matches is None and has_moved.any():
            k = has_moved.sum(axis=0).argmax()
            warn(
                f"{image.name} has greys from {own.low[k]:.4g} to {own.high[k]:.4g}, and the segmenter has "
                f"learnt from {self.low[k]:.4g} to {self.high[k]:.4g}. They are "
                f"{'matched to those' if is_matched else 'taken as they are'}. Look at the result. "
                f"`recon segment` with match_grey={str(not is_matched).lower()} changes that."
            )
        if not is_matched:
            return self
        gain = np.divide(
            own.high - own.low, span, out=np.ones_like(span), where=span * (own.high - own.low) > 0
        )
        return own._replace(mean=own.low + gain * (self.mean - self.low), deviation=gain * self.deviation)


def surveyed(image: Microstructure) -> list[Window]:
    """Evenly spread windows that stand for it."""
    return blocks.spread(image.shape, blocks.bounded(image.shape, SURVEYED_VOXELS))


def channels_in(image: Microstructure, window: Window) -> np.ndarray:
    """(channel, *window)"""
    return np.array([channel.loaded(window) for channel in (image, *image.provenance.channels)], np.float32)
