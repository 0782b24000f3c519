"""Conjugate gradients and MINRES. Each stops on a freshly computed residual, or raises."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from recon import progress
from recon.errors import ConvergenceError
from recon.transport.algebra import Operator, blend, dot


class Solution(NamedTuple):
    x: Any
    # The stationary form 2·b·x − x·A·x. Its error is the square of the solution's.
    work: float
    residual: float
    iterations: int


@contextmanager
def closing_in(label: str, tolerance: float) -> Iterator[progress.Advance]:
    """A progress bar over the digits of the residual."""
    with progress.track(label, -math.log(tolerance)) as advance:
        yield lambda residual: advance(-math.log(min(max(residual, tolerance), 1)))


def no_convergence(label: str, residual: float, tolerance: float, steps: int) -> ConvergenceError:
    return ConvergenceError(
        f"The solve for {label} did not converge: its residual is {residual:.1e} after {steps} "
        f"iterations, and {tolerance:.0e} is needed. Try a lower contrast or the other solver."
    )


def conjugate_gradients(
    multiply: Operator,
    precondition: Operator,
    b: Any,
    x: Any,
    ceiling: float,
    tolerance: float,
    max_iterations: int,
    label: str,
) -> Solution:
    """Solve in place. The dissipation, which is the answer sought, is |`ceiling` − work|.

    The residual is the larger of |r| / |b| and of the error's energy norm relative to the
    dissipation. The second is what guards thin paths and high contrasts.
    """
    scale, iterations = math.sqrt(dot(b, b)), 0
    with closing_in(label, tolerance) as show:
        while True:
            r = b - multiply(x)
            work, direction, previous = dot(b, x) + dot(x, r), None, 1.0
            while True:
                z = precondition(r)
                size = dot(r, z)
                energy = math.sqrt(abs(size) / max(abs(ceiling - work), 1e-300))
                residual = max(math.sqrt(dot(r, r)) / scale, energy)
                show(residual)
                if residual <= tolerance:
                    break
                if iterations >= max_iterations or not math.isfinite(residual):
                    raise no_convergence(label, residual, tolerance, iterations)
                if direction is None:
                    direction = z
                else:
                    blend(direction, size / previous, z, 1)
                image = multiply(direction)
                step = size / dot(direction, image)
                blend(x, 1, direction, step)
                blend(r, 1, image, -step)
                work, previous, iterations = work + step * size, size, iterations + 1
            r = b - multiply(x)  # The recurrence drifts from the truth.
            residual = max(math.sqrt(dot(r, r)) / scale, energy)
            if residual <= tolerance:
                return Solution(x, dot(b, x) + dot(x, r), residual, iterations)


def minres(
    multiply: Operator, precondition: Operator, b: Any, tolerance: float, max_iterations: int, label: str
) -> Solution:
    """Solve a symmetric indefinite system (Paige and Saunders, 1975).

    The residual is in the preconditioner's norm, relative to the root of the work b·x.
    """
    x, v, v_old, w, w_old = 0 * b, 1 * b, 0 * b, 0 * b, 0 * b
    z = precondition(v)
    gamma = eta = math.sqrt(dot(z, v))
    gamma_old, cos, cos_old, sin, sin_old, residual = 1.0, 1.0, 1.0, 0.0, 0.0, 1.0
    with closing_in(label, tolerance) as show:
        for iteration in range(1, max_iterations + 1):
            image = multiply(z)
            delta = dot(image, z) / gamma**2
            blend(v_old, -gamma / gamma_old, image, 1 / gamma)
            blend(v_old, 1, v, -delta / gamma)
            v, v_old, z_new = v_old, v, precondition(v_old)
            gamma_new = math.sqrt(abs(dot(z_new, v)))

            pivot = cos * delta - cos_old * sin * gamma
            norm = math.hypot(pivot, gamma_new)
            blend(w_old, -sin_old * gamma / norm, z, 1 / (gamma * norm))
            blend(w_old, 1, w, -(sin * delta + cos_old * cos * gamma) / norm)
            cos, cos_old, sin, sin_old = pivot / norm, cos, gamma_new / norm, sin
            w, w_old, z, gamma, gamma_old = w_old, w, z_new, gamma_new, gamma
            blend(x, 1, w, cos * eta)
            eta *= -sin

            scale = math.sqrt(abs(dot(b, x))) + 1e-300
            show(residual := abs(eta) / scale)
            if residual <= tolerance:
                r = b - multiply(x)
                residual = math.sqrt(abs(dot(r, precondition(r)))) / scale
                if residual <= tolerance:
                    return Solution(x, dot(b, x) + dot(x, r), residual, iteration)
            if not math.isfinite(residual) or not gamma:
                break
    raise no_convergence(label, residual, tolerance, max_iterations)
