"""What was asked of steered samples beside what they have, measured afresh."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from recon.data.targets import TOLERANCES, Target
from recon.evaluation import catalogue, metric_errors
from recon.image.microstructure import axis_names, number
from recon.methods.core.model import Model
from recon.methods.core.sample_spec import SampleSpec
from recon.methods.sampling.drawing import draw_batch, with_image_profile
from recon.reporting import plots
from recon.reporting.page import Picture, Section, Table, percent
from recon.training.tracking import Tracker

COSTED_SAMPLES = 4  # So many are drawn again without their targets.
CURVES = {"fraction": "fraction", "s2": "S2", "lineal_path": "lineal path", "surface": "surface"}
PARTS = 8  # Along an axis, in which a profile is checked.
LAGS = 32


class SteeringEvidence:
    def __init__(self, model: Model, spec: SampleSpec, samples: Iterable[np.ndarray]) -> None:
        """`samples` are the labels of those that `spec` asks for."""
        spec = with_image_profile(model, spec)
        self.spec, self.material, targets = spec, model.material, spec.targets
        self.values: list[list[float | None]] = []  # By sample and target.
        self.profiles: list[dict[str, np.ndarray]] = []  # By sample and axis: (layers, phases).
        steered: list[catalogue.Entries] = []
        plain: list[catalogue.Entries] = []
        for index, labels in zip(spec.indices, samples, strict=True):
            if targets:
                self.values.append(
                    [targets.solve(target, labels, spec.device).value for target in targets.each]
                )
                if len(steered) < COSTED_SAMPLES:
                    unsteered = draw_batch(
                        model, replace(spec, targets=None, indices=(index,), tracker=Tracker())
                    )[0]
                    steered.append(self._curves(targets.mask(labels)))
                    plain.append(self._curves(targets.mask(unsteered)))
            if spec.profile is not None:
                self.profiles.append(self._along_axes(labels[..., None] == np.arange(self.material.phases)))
        self.cost = {
            name: metric_errors.error_between(name, steered, plain, self._lags) for name in CURVES if steered
        }

    def to_dict(self) -> dict[str, Any]:
        """For metrics.json."""
        content: dict[str, Any] = {"targets": {}, "steering_cost": self.cost} if self.spec.targets else {}
        for target, each in self._by_target():
            row = {"asked": target.value, "each": each, "tolerance": TOLERANCES[target.name]}
            row["reached"] = all(target.miss(value) <= 1 for value in each)
            entry = content["targets"].setdefault(target.name, {"reached": True})
            entry |= {target.part: row, "reached": entry["reached"] and row["reached"]}
        if self.spec.profile is not None:
            content["profile"] = {
                axis: {
                    "asked": _in_parts(asked),
                    "samples": _in_parts(np.mean([each[axis] for each in self.profiles], axis=0)),
                }
                for axis, asked in self._along_axes(self.spec.profile).items()
            }
        return content

    def table(self) -> Table:
        rows: list[list[Any]] = []
        for target, each in self._by_target():
            found = [value for value in each if value is not None]
            span = f"{min(found):.4g} to {max(found):.4g}" if found else "no path"
            rows.append(
                [target.label, target.value, span, "yes" if max(map(target.miss, each)) <= 1 else "NO"]
            )
        for axis, row in self.to_dict().get("profile", {}).items():
            gap = np.abs(np.subtract(row["asked"], row["samples"])).max()
            rows.append([f"profile along {axis}", "", f"within {gap:.3f} in each eighth", ""])
        return Table(["", "asked", "samples", "reached"], rows)

    def sections(self) -> list[Section]:
        note = "Each sample is measured afresh. What was asked for is no evidence for the model."
        asked = Section("Asked and reached", note, table := self.table())
        asked.row_kinds = ["differs" * (row[-1] == "NO") for row in table.rows]
        if self.spec.profile is not None:
            asked.rows = [
                [self._picture(axis, line) for axis, line in self._along_axes(self.spec.profile).items()]
            ]
        if not self.cost:
            return [asked]
        note = f"How far the first samples' curves, to lag {self._lags}, lie from theirs with no target."
        rows = [[CURVES[name], percent(change)] for name, change in self.cost.items()]
        return [asked, Section("What the targets cost", note, Table(["", "change"], rows))]

    def _by_target(self) -> list[tuple[Target, list[float | None]]]:
        targets = self.spec.targets.each if self.spec.targets else ()
        return [(target, [row[k] for row in self.values]) for k, target in enumerate(targets)]

    @property
    def _lags(self) -> int:
        return max(1, min(LAGS, min(self.spec.shape) // 2))

    def _curves(self, mask: np.ndarray) -> catalogue.Entries:
        scope = catalogue.Scope(self._lags, self.spec.periodic)
        return catalogue.measure(mask, [catalogue.S2_ALONG_AXES, "lineal_path", "minkowski"], scope)

    def _along_axes(self, shares: np.ndarray) -> dict[str, np.ndarray]:
        """The mean of each layer of `shares` (*sides, phases), along each axis that has a profile."""
        profile: Any = self.spec.profile
        if join := self.spec.join:  # As in the samples, the first of those values has the others' share too.
            values = self.material.values
            shares = shares @ (np.where(np.isin(values, join), join[0], values)[:, None] == values).astype(
                np.float32
            )
        names = axis_names(len(self.spec.shape))
        return {
            name: shares.mean(axis=tuple(other for other in range(len(names)) if other != axis))
            for axis, name in enumerate(names)
            if profile.shape[axis] > 1
        }

    def _picture(self, axis: str, asked: np.ndarray) -> Picture:
        def series(line: np.ndarray) -> plots.Series:
            values = self.material.values
            shown = [self.material.phase] if len(values) == 2 else range(len(values))
            return {f"phase {number(values[k])}": (np.arange(len(line)) + 0.5, line[:, k]) for k in shown}

        found = [series(each[axis]) for each in self.profiles]
        return Picture(
            plots.plot(
                f"Fractions along {axis}", "voxels", [series(asked)], found, legend=("asked", "samples")
            )
        )


def _in_parts(line: np.ndarray) -> list[list[float]]:
    return [part.mean(axis=0).tolist() for part in np.array_split(line, min(PARTS, len(line)))]
