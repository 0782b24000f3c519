"""The parts of the manual that come from the code: the config reference and the methods' abilities."""

from harness import ROOT, main, publish
from recon.conf import choices

from recon.cli.manual import documented_keys
from recon.methods import registry
from recon.methods.core.capabilities import Capability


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


if __name__ == "__main__":
    main(config)
