"""A property of your own, in `properties`, the verdict, the report and a sweep's table.

From this folder: recon run example:section -m seed=0,1 properties=[add_a_measure:Constriction]
"""

import recon


@recon.register_measure
class Constriction(recon.Measure):
    name, unit, margin = "constriction", "%", 0.05

    def of(self, image: recon.Microstructure) -> dict[str, float]:
        """Along each axis, the phase's least cross-section as a share of its mean one."""
        mask = image.where(self.phase)
        sections = {
            axis: mask.swapaxes(0, k).reshape(mask.shape[k], -1).mean(1)
            for k, axis in enumerate("zyx"[-mask.ndim :])
        }
        return {f"along {axis}": 100 * own.min() / own.mean() for axis, own in sections.items()}


if __name__ == "__main__":
    print(recon.run("example:section", "grf", n=4, shape=128, properties="constriction").comparison)
