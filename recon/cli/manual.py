"""The help pages. The keys' descriptions are the comments in conf/."""

import re
import textwrap
from importlib import resources
from typing import NamedTuple

from recon.errors import ReconError


class Command(NamedTuple):
    paths: str
    summary: str
    writes: str
    examples: tuple[str, ...]


COMMANDS = {
    "run": Command(
        "[IMAGE...]",
        "fit, sample and compare: new images of a material, with evidence",
        "model.safetensors, samples/sample_000.tif, ..., metrics.json, results.csv, report.html",
        (
            "example:sandstone",
            "scan.tif n=8 shape=256 properties=[tortuosity,permeability] out=results",
            "method=objects method.kind=fibres method.radius=4 fraction=0.2 shape=128",
            "slice.png shape=[128,128,128]",
            "scan.tif -m method=pyramid,anneal seed=0,1 out=sweep",
        ),
    ),
    "fit": Command(
        "[IMAGE...]",
        "learn a material from images, a table of them, curves or numbers",
        "model.safetensors",
        (
            "scan.tif out=rock",
            "scan.tif method=pyramid method.quality=best",
            "images.csv method=my_file:MyMethod",
        ),
    ),
    "sample": Command(
        "MODEL",
        "draw new images from a fitted model",
        "samples/sample_000.tif, ... and, given a target, a profile or properties, metrics.json and "
        "report.html",
        ("rock/model.safetensors n=16 shape=64x128x96", "rock/model.safetensors periodic=true format=vti"),
    ),
    "compare": Command(
        "REFERENCE SAMPLE...",
        "judge any images against the original, or one group of images against another",
        "metrics.json, results.csv, report.html",
        (
            "scan.tif theirs/*.tif",
            "as_cast/ annealed/",
            "scan.tif a.tif b.tif properties=[tortuosity] descriptors=all",
        ),
    ),
    "describe": Command(
        "IMAGE...",
        "measure every phase of an image, or of many",
        "results.csv, descriptors.json, descriptors.csv, report.html and, if asked for, particles.csv",
        ("scan.tif", "slices/ descriptors=all read.voxel_size=2.5"),
    ),
    "transport": Command(
        "IMAGE...",
        "tortuosity, conductivity and permeability",
        "results.csv, transport.json",
        (
            "scan.tif properties=[tortuosity,permeability] axes=[z]",
            "example:electrode conductivities=[0,1,100]",
        ),
    ),
    "properties": Command(
        "IMAGE...",
        "transport, elastic moduli, two fluids in a rock, and an electrode's figures",
        "results.csv, properties.json, report.html and a file for each kind of curve",
        (
            "scan.tif properties=[elasticity] moduli=[[0,0],[37,44]]",
            "scan.tif properties=[permeability,drainage] axes=[z] read.voxel_size=2.5",
            "example:electrode properties=[electrode] electrode.pore=0 electrode.active=1",
        ),
    ),
    "segment": Command(
        "IMAGE [SEGMENTER]",
        "phases from a grey or colour image, by a few brush strokes or by thresholds",
        "segmented.tif, doubt.tif, report.html and, given labels=, segmenter.safetensors",
        ("scan.tif labels=strokes.tif out=phases", "next.tif phases/segmenter.safetensors", "example:scan"),
    ),
    "view": Command(
        "[PATH...]",
        "open images or a run's folder in napari, to paint, measure and generate",
        "",
        ("example:scan", "results/", "scan.raw read.shape=[400,400,400]"),
    ),
    "export": Command(
        "IMAGE",
        "a mesh for a simulator, or the image in another format",
        "one file that is named after the image",
        ("scan.tif format=stl", "scan.tif format=inp read.crop=64", "slices/ format=vti"),
    ),
    "upscale": Command(
        "LOW HIGH_TRAIN|MODEL [LOW_TRAIN]",
        "enlarge a coarse scan, with the detail of a small fine one",
        "upscaled.tif, model.safetensors, report.html and, given truth=, metrics.json",
        (
            "wide.tif fine.tif factor=4",
            "wide.tif fine.tif coarse.tif method=lssr",
            "wide.tif up/model.safetensors n=3",
        ),
    ),
    "benchmark": Command(
        "[IMAGE...]",
        "methods side by side, each judged by a half of the material that it has not seen",
        "benchmark.csv, benchmark.html, benchmark.md, a folder for each fit",
        (
            "example:section methods=[grf,pyramid] seeds=2",
            "methods=[flow,my_file:MyMethod] hydra/launcher=joblib out=suite",
            "scan.tif methods=[grf,patterns] tasks=[slices]",
        ),
    ),
    "doctor": Command(
        "", "check and time this machine's devices", "doctor.json", ("", "device=cuda:1 out=card")
    ),
}
GROUPS = {
    "method": "the method or your own MODULE:CLASS, and through method.KEY its settings (see --cfg job)",
    "trainer": "the Lightning preset; trainer.KEY takes any argument of its Trainer",
    "logger": "where losses and errors go",
    "callbacks": "Lightning callbacks, one or a [list]",
    "experiment": "a tree of settings",
}
GRAMMAR = """\
A word that names an existing file, or has no "=", is a path. example:NAME is a built-in image:
sandstone, electrode, section, inclusions or scan. Other words are Hydra overrides. -m sweeps over
values with commas, and --cfg job prints the config. The config.yaml of a run, given as a path,
repeats that run. A mistake exits with status 2."""


def require_paths(name: str, count: int) -> None:
    usage = COMMANDS[name].paths
    least = sum(not word.startswith("[") for word in usage.split())
    if count < least or (count > len(usage.split()) and "..." not in usage):
        raise ReconError(
            f"recon {name} takes {usage or 'no path'}, and got {count} path(s). "
            f"Try: recon {name} {COMMANDS[name].examples[0]}"
        )


def overview() -> str:
    commands = "\n".join(f"{name:<12}{command.summary}" for name, command in COMMANDS.items())
    examples = "\n".join(f"recon {name} {command.examples[0]}" for name, command in COMMANDS.items())
    return _sections(
        NAME="recon - reconstruct microstructures from one image, with evidence",
        SYNOPSIS="recon COMMAND [PATH...] [key=value...] [-m]\nrecon COMMAND --help",
        COMMANDS=commands,
        DESCRIPTION=GRAMMAR,
        EXAMPLES=examples,
    )


def page(name: str) -> str:
    # Here, so that the overview neither waits for pydantic nor searches for plug-ins.
    from recon.config import choices, is_among
    from recon.config.options import OF_VERB, keys_of

    command, wanted = COMMANDS[name], {*keys_of(OF_VERB[name])} - {"image", "read.join"}
    wanted |= {"experiment"} if "method" in wanted else set()
    rows = [(f"{group}=", f"{text}: {', '.join(choices(group))}") for group, text in GROUPS.items()]
    rows += [(f"{key}={default}", text) for key, default, text in documented_keys("config.yaml")]
    keys = [
        textwrap.fill(text, 96, initial_indent=f"{key:<22}", subsequent_indent=" " * 22)
        for key, text in rows
        if is_among(key.partition("=")[0], wanted)
    ]
    return _sections(
        NAME=f"recon {name} - {command.summary}",
        SYNOPSIS=f"recon {name} {command.paths} [key=value...] [-m]",
        DESCRIPTION=f"Writes {command.writes},\nwith run.json and config.yaml.\n\n" * bool(command.writes)
        + GRAMMAR,
        KEYS="\n".join(keys),
        EXAMPLES="\n".join(f"recon {name} {example}" for example in command.examples),
    )


def documented_keys(file: str) -> list[tuple[str, str, str]]:
    """Each key of a config file that has a comment: its dotted name, its default, the comment."""
    rows, block = [], ""
    for line in resources.files("recon.conf").joinpath(file).read_text("utf-8").splitlines():
        if opened := re.fullmatch(r"(\w+):", line):
            block = opened[1] + "."
        elif key := re.fullmatch(r"( *)(\w+): (.*?)  # (.*)", line):
            rows.append(((block if key[1] else "") + key[2], key[3], key[4]))
    return rows


def _sections(**sections: str) -> str:
    return "\n\n".join(f"{title}\n{textwrap.indent(text, '    ')}" for title, text in sections.items())
