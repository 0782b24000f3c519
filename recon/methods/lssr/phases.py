"""From LSSR's continuous output back to phases, by cuts that are set on the training pair."""

import numpy as np


def learn_cuts(output: np.ndarray, fractions: np.ndarray, shortfall: float) -> np.ndarray:
    """The levels that give `fractions`, then the slope above which the middle of three phases is the first.

    Where a macropore meets the solid, the output passes steeply through the micropores' levels. So
    the first cut finds only `1 − shortfall` of the macropores, and the steepest voxels the rest.
    """
    shares = fractions.cumsum()[:-1].clip(0, 1)
    if len(fractions) != 3 or not shortfall:
        return np.append(np.quantile(output, shares), np.inf)
    cuts = np.quantile(output, shares * (1 - shortfall, 1))
    slopes = _slope(output)[(output > cuts[0]) & (output <= cuts[1])]
    return np.append(
        cuts,
        np.quantile(slopes, 1 - min(shortfall * shares[0] * output.size / len(slopes), 1))
        if len(slopes)
        else np.inf,
    )


def to_phases(output: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    labels = np.zeros(output.shape, np.uint8)
    for level in cuts[:-1]:
        labels += output > level
    if np.isfinite(cuts[-1]):
        labels[(labels == 1) & (_slope(output) > cuts[-1])] = 0
    return labels


def _slope(output: np.ndarray) -> np.ndarray:
    return np.sqrt(sum(part**2 for part in np.gradient(output)))
