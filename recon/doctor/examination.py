"""Running the checks, and what comes of them."""

import platform
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from recon import progress
from recon.doctor.answers import KNOWN_ANSWERS, Answers
from recon.doctor.jobs import JOBS, error_of_noise, main_job
from recon.doctor.paths import WITH_CUPY, WITH_TORCH
from recon.kernels import cuda
from recon.kernels.twins import Twins, first_line
from recon.resources import cores, gpus, memory, versions

FORMAT = 1
TIMED_SIDE = 96
CUPY_PACKAGES = ("cupy", "cupy-cuda12x", "cupy-cuda13x")


@dataclass(frozen=True)
class Check:
    name: str
    device: str
    status: str  # passed, failed or skipped
    reason: str | None = None
    seconds: float | None = None  # Of a second run, so without compilation. A main job runs once.
    cpu_seconds: float | None = None  # Of the same work, if `device` is a GPU.
    s2_error: float | None = None  # Of a main job, in percent.


@dataclass(frozen=True)
class Examination:
    machine: dict[str, Any]
    checks: list[Check]

    @classmethod
    def of(cls, device: str) -> "Examination":
        """`device` is `cpu`, one GPU, or `auto` for every GPU. The CPU is always checked."""
        found = [] if device == "cpu" else gpus()
        chosen = [gpu for gpu in found if device in ("auto", gpu["device"], gpu["device"].removesuffix(":0"))]
        checks: list[Check] = []
        count = len(KNOWN_ANSWERS) + len(JOBS) + len(chosen) * (len(WITH_CUPY + WITH_TORCH) + len(JOBS))
        with progress.track("check", count) as advance:
            for check in _checks(chosen):
                checks.append(check)
                advance(len(checks))
        machine = {"platform": platform.platform(), "cores": cores(), "memory_gib": memory() / 2**30}
        return cls(machine | {"versions": versions(*CUPY_PACKAGES), "gpus": found}, checks)

    @property
    def failed(self) -> list[Check]:
        return [check for check in self.checks if check.status == "failed"]

    def to_dict(self) -> dict[str, Any]:
        return {"format": FORMAT, **self.machine, "checks": list(map(asdict, self.checks))}

    def __str__(self) -> str:
        """Markdown, for a bug report."""
        machine = self.machine
        lines = [f"- {machine['platform']}, {machine['cores']} core(s), {machine['memory_gib']:.1f} GiB"]
        lines.append("- " + ", ".join(f"{name} {version}" for name, version in machine["versions"].items()))
        lines += [f"- {gpu['device']}: {gpu['fault'] or gpu['description']}" for gpu in machine["gpus"]] or [
            "- no GPU"
        ]
        rows = [["check", "device", "result", "seconds", "on the CPU"], ["---"] * 5]
        for check in self.checks:
            result = ": ".join(filter(None, (check.status, check.reason))).replace("|", "\\|")
            times = (f"{seconds:.3g}" if seconds else "" for seconds in (check.seconds, check.cpu_seconds))
            rows.append([check.name, check.device, result, *times])
        widths = [min(max(map(len, column)), 36) for column in zip(*rows, strict=True)]
        return "\n".join([*lines, "", *(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)])


def _checks(chosen: list[dict[str, Any]]) -> Iterator[Check]:
    for name, (work, tolerance) in KNOWN_ANSWERS.items():
        yield _against_answer(name, work, tolerance)
    on_cpu = {}
    for method in JOBS:
        on_cpu[method] = _main_job(method, "cpu", None)
        yield on_cpu[method]
    for gpu in chosen:
        device = gpu["device"]
        if gpu["fault"]:
            yield Check("torch", device, "failed", gpu["fault"])
            continue
        yield from (_against_cpu(twins, device) for twins in WITH_TORCH)
        if cuda.has_cupy(device):
            yield from (_against_cpu(twins, device) for twins in WITH_CUPY)
        else:
            yield from (Check(twins.name, device, "skipped", "needs CuPy") for twins in WITH_CUPY)
        yield from (_main_job(method, device, on_cpu[method]) for method in JOBS)


def _main_job(method: str, device: str, on_cpu: Check | None) -> Check:
    """A GPU trains with other random numbers, so its result can only be about as good as the CPU's."""
    name, start = f"fit, sample and compare by {method}", time.perf_counter()
    try:
        error = main_job(method, device)
    except Exception as fault:
        return Check(name, device, "failed", first_line(fault))
    seconds, noise = time.perf_counter() - start, error_of_noise()
    if on_cpu is None or on_cpu.s2_error is None:
        most, beside, cpu_seconds = noise, f"{noise:.1f} % for noise", None
    else:
        most, beside = (on_cpu.s2_error + noise) / 2, f"{on_cpu.s2_error:.1f} % on the CPU"
        cpu_seconds = on_cpu.seconds
    reason = f"S2 is off by {error:.1f} %, and by {beside}"
    return Check(name, device, "passed" if error < most else "failed", reason, seconds, cpu_seconds, error)


def _against_answer(name: str, work: Callable[[], Answers], tolerance: float) -> Check:
    try:
        found, right = map(np.asarray, work())
    except Exception as error:  # Whatever it is, the other checks are still wanted.
        return Check(name, "cpu", "failed", first_line(error))
    error_ = np.abs(found - right).max() / np.abs(right).max()
    if not error_ <= tolerance:
        return Check(name, "cpu", "failed", f"it is off by {error_:.1e}")
    return Check(name, "cpu", "passed", seconds=_seconds(work))


def _against_cpu(twins: Twins, device: str) -> Check:
    if fault := twins.fault(device):
        return Check(twins.name, device, "failed", fault)
    try:
        twins.work(device, TIMED_SIDE)  # A library may choose and compile anew for each size.
        times = [_seconds(lambda where=where: twins.work(where, TIMED_SIDE)) for where in (device, "cpu")]  # type: ignore[misc]
    except Exception as error:
        return Check(twins.name, device, "failed", first_line(error))
    return Check(twins.name, device, "passed", None, *times)


def _seconds(work: Callable[[], object]) -> float:
    """Every piece of work ends by fetching its result, and so waits for its device."""
    start = time.perf_counter()
    work()
    return time.perf_counter() - start
