"""The parts of the manual that come from the code: the config reference, and the README's picture."""

import numpy as np
from harness import ROOT, main, publish
from PIL import Image
from recon.conf import choices

import recon
from recon.cli.manual import documented_keys
from recon.methods import registry
from recon.methods.core.capabilities import Capability
from recon.reporting import pictures


def reference() -> str:
    page = (
        "# Config\n\nGive a key as `key=value` on the command line, or as a keyword argument in Python.\n"
        "`ssae_pyramid` also has the keys of `ssae`, and `slicegan` those of `dcgan`.\n"
        "`trainer.KEY` also takes [any argument of Lightning's Trainer](framework.md#from-the-config).\n"
    )
    files = [("All commands", "", "config.yaml")]
    files += [
        (f"`{g}={name}`", f"{g}.", f"{g}/{name}.yaml")
        for g in ("method", "trainer", "logger", "callbacks")
        for name in choices(g)
    ]
    for title, prefix, file in files:
        if rows := [
            f"| `{prefix}{key}` | `{default}` | {text} |\n" for key, default, text in documented_keys(file)
        ]:
            page += f"\n## {title}\n\n| key | default | meaning |\n|---|---|---|\n{''.join(rows)}"
    return page


def config() -> None:
    (ROOT / "docs" / "config.md").write_text(reference())
    rows = [
        [capability.value, ", ".join(f"`{name}`" for name in registry.able_to(capability))]
        for capability in Capability
    ]
    publish("abilities", ["to", "use"], rows, measured=False)


def picture() -> None:
    panels = []
    for name, method in (("sandstone", "pyramid"), ("inclusions", "clusters")):
        image = recon.read(f"example:{name}")
        for each in (image, recon.fit(image, method).sample(1)[0]):
            pixels = (
                pictures.shaded_view(each.mask())
                if each.ndim == 3
                else pictures.palette(2, 1)[each.mask() * 1]
            )
            panels.append(
                np.pad(
                    Image.fromarray(pixels).resize((256, 256)), ((0, 0), (4, 4), (0, 0)), constant_values=255
                )
            )
    Image.fromarray(np.hstack(panels)).quantize(96).save(ROOT / "docs" / "examples.png", optimize=True)


if __name__ == "__main__":
    main(config, picture)
