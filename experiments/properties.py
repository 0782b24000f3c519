"""Elasticity, drainage and meshes of Berea, beside other tools."""

import json
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import trimesh
from harness import image_path, kept, main, pores, publish, run, run_once, warm
from peers import peer

import recon
from recon.mechanics import Elasticity
from recon.resources import cores

QUARTZ = [37.0, 44.0]
# With the peers' tolerance of 0.01, FANS is within 0.02 % of its converged moduli, as recon is of its own.
FANS = """
    import subprocess, sys, h5py
    with h5py.File("image.h5", "w") as file:
        file["image/ms"] = solid.astype(np.uint8)
    moduli = {{"bulk_modulus": [0, {0[0]}], "shear_modulus": [0, {0[1]}]}}
    job = {{
        "microstructure": {{"filepath": "image.h5", "datasetname": "/image/ms", "L": [1, 1, 1]}},
        "problem_type": "mechanical", "strain_type": "small", "FE_type": "{1}", "method": "cg", "n_it": 5000,
        "materials": [{{"phases": [0, 1],
                        "matmodel": "LinearElasticIsotropic", "material_properties": moduli}}],
        "error_parameters": {{"measure": "L2", "type": "relative", "tolerance": {2}}},
        "macroscale_loading": [[load] for load in np.eye(6).tolist()], "results": ["stress_average"],
    }}
    json.dump(job, open("job.json", "w"))
    folder = os.path.dirname(sys.executable)
    command = [folder + "/mpiexec", "--allow-run-as-root", "--mca", "pml", "ob1", "--mca", "btl", "self,sm"]
    command += ["-n", "{3}", folder + "/FANS", "job.json", "out.h5"]
    seconds, _ = timed(lambda: subprocess.run(command, check=True))
    with h5py.File("out.h5") as file:
        names = []
        file.visit(names.append)
        mandel = np.array([file[name][()].ravel() for name in names if name.endswith("stress_average")])
    scale = np.array([1, 1, 1, 2**0.5, 2**0.5, 2**0.5])
    result = seconds, (mandel / np.outer(scale, scale)).tolist()
"""
MUSPECTRE = """
    import muSpectre as mu
    bulk, shear = {0}
    young, poisson = 9 * bulk * shear / (3 * bulk + shear), (3 * bulk - 2 * shear) / (6 * bulk + 2 * shear)
    options = {1}
    cell = mu.Cell(list(solid.shape), [1.0] * 3, mu.Formulation.small_strain, *options)
    make = mu.material.MaterialLinearElastic1_3d.make
    materials = [make(cell, "pore", 0, 0), make(cell, "quartz", young, poisson)]
    for pixel, is_solid in enumerate(solid.ravel("F").tolist()):
        materials[is_solid].add_pixel(pixel)
    cell.initialise()
    solver = mu.solvers.KrylovSolverCG(cell, {2}, 2000, mu.Verbosity.Silent)
    pairs, weights = [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)], options[1] if options else [1]
    def respond(i, j):
        strain = np.zeros((3, 3))
        strain[i, j] = strain[j, i] = 1 if i == j else 0.5
        stress = mu.solvers.newton_cg(cell, strain, solver, 1e3, 1e-9).stress.reshape(-1, len(weights), 3, 3)
        mean = np.average(stress.mean(axis=0), 0, weights)
        return [mean[pair] for pair in pairs]
    result = timed(lambda: [respond(*pair) for pair in pairs])
"""


def periodic_sample(side: int) -> Path:
    folder, _ = kept("fit", image_path("berea"), "method=pyramid")
    words = (f"shape={side}", "n=1", "periodic=true", "fraction=exact")
    return kept("sample", folder / "model.safetensors", *words)[0] / "samples/sample_000.tif"


def elasticity() -> None:
    solid, moduli = recon.read(periodic_sample(64)).mask(255), [[0, 0], QUARTZ]
    seconds, ours = warm(lambda: recon.mechanics.elasticity(solid, moduli, periodic=True))
    rows = [["recon", ours.bulk_modulus, ours.shear_modulus, seconds, ""]]
    tetrahedra = "mu.linear_finite_elements.gradient_3d_5tet"
    for label, name, code in (
        ("FANS 0.6.2, hexahedra", "fans", FANS.format(QUARTZ, "HEX8", 1e-2, cores())),
        ("FANS 0.6.2, reduced integration", "fans", FANS.format(QUARTZ, "HEX8R", 1e-2, cores())),
        ("muSpectre 0.27, tetrahedra (one core)", "muspectre", MUSPECTRE.format(QUARTZ, tetrahedra, 1e-2)),
    ):
        their_seconds, stiffness = peer(name, code, solid=solid)
        theirs, ratio = Elasticity(np.array(stiffness)), f"{their_seconds / seconds:.0f}×"
        rows.append([label, theirs.bulk_modulus, theirs.shear_modulus, their_seconds, ratio])
    finer = recon.mechanics.elasticity(np.kron(solid, np.ones((3, 3, 3), bool)), moduli, periodic=True)
    rows.append(["recon, each voxel cut into 27", finer.bulk_modulus, finer.shear_modulus, "", ""])
    (bulk, shear), share = QUARTZ, solid.mean()
    shifts = (4 * shear / 3, shear * (9 * bulk + 8 * shear) / (6 * bulk + 12 * shear))
    bounds = [share * m * shift / (shift + (1 - share) * m) for m, shift in zip(QUARTZ, shifts, strict=True)]
    rows.append(["Hashin and Shtrikman's upper bound", *map(float, bounds), "", ""])
    publish("elasticity", ["periodic sample of 64³", "K (GPa)", "G (GPa)", "seconds", "ratio"], rows)


def elasticity_at_size() -> None:
    rows, berea = [], image_path("berea")
    for label, words in {
        "periodic sample of 128³": [periodic_sample(128), "periodic=true"],
        "the same, mirrored": [periodic_sample(128)],
        "the rock's 128³, mirrored": [berea, "read.crop=128"],
        "the same, taken as periodic": [berea, "read.crop=128", "periodic=true"],
    }.items():
        with tempfile.TemporaryDirectory() as out:
            cost = run(
                "properties", *words, "properties=elasticity", f"moduli=[[0,0],{QUARTZ}]", f"out={out}"
            )
            found = json.loads(Path(out, "properties.json").read_text())["elasticity"]
        rows.append([label, found["bulk_modulus"], found["shear_modulus"], *cost])
    publish("elasticity_at_size", ["whole process", "K (GPa)", "G (GPa)", "seconds", "GiB"], rows)


def drainage() -> None:
    mask = pores("berea", 256)
    seconds, ours = warm(lambda: recon.transport.drainage(mask, "z"))
    code = """
        import porespy as ps
        def inlet(m):
            face = np.zeros_like(m)
            face[0] = True
            return face & m
        def porosimetry(m):
            sizes = ps.filters.porosimetry(m, inlets=inlet(m), sizes=25)
            radii = np.unique(sizes[sizes > 0])
            return radii.tolist(), [np.count_nonzero(sizes >= r) / m.sum() for r in radii]
        def drainage(m):
            found = ps.simulations.drainage(m, inlets=inlet(m))
            pc = found.im_pc[m]
            steps = np.unique(pc[np.isfinite(pc) & (pc > 0)])
            return (2 / steps).tolist(), [np.count_nonzero(pc <= p) / m.sum() for p in steps]
        result = {}
        for job in (porosimetry, drainage):
            job(mask[:64, :64, :64].copy())
            result[job.__name__] = timed(lambda: job(mask))
    """

    def half_filled(radii: Sequence[float], saturations: Sequence[float]) -> float:
        return float(np.max(radii, where=np.greater_equal(saturations, 0.5), initial=0))

    rows = [["recon", len(ours.radius), half_filled(ours.radius, ours.saturation), seconds, ""]]
    for name, (theirs, curve) in peer("porespy", code, mask=mask).items():
        ratio = f"{theirs / seconds:.0f}×"
        rows.append([f"PoreSpy 3.2, `{name}`", len(curve[0]), half_filled(*curve), theirs, ratio])
    header = ["Berea 256³ along z", "pressures", "radius at half saturation (voxels)", "seconds", "ratio"]
    publish("drainage", header, rows)


def two_fluids() -> None:
    words = [
        "properties",
        image_path("berea"),
        "read.crop=192",
        "properties=[relative_permeability]",
        "axes=z",
    ]
    (folder, record), alone = kept(*words), run_once(*words, "windows=0")
    found = json.loads((folder / "properties.json").read_text())["relative_permeability"]["z"]
    names = ["crossover_saturation", "saturation_exponent", "residual_saturation", "wetting_end_point"]
    seconds = json.loads((folder / "cost.json").read_text())["seconds"]
    row = ["ten saturations each way", *map(found.get, names), seconds, alone.seconds, record["gib"]]
    header = [
        "Berea 192³ along z",
        *(name.replace("_", " ") for name in names),
        "seconds",
        "with `windows=0`",
        "GiB",
    ]
    publish("two_fluids", header, [row])


def stl() -> None:
    mask, voxel = pores("berea", 256), recon.read(image_path("berea"), crop=2).voxel_size
    with tempfile.TemporaryDirectory() as out:
        cost = run("export", image_path("berea"), "read.crop=256", "format=stl", f"out={out}")
        mesh = trimesh.load_mesh(Path(out, "berea.stl"))
    error = mesh.volume / (mask.sum() * np.prod(voxel)) - 1
    row = [
        "Berea's pores, 256³",
        f"{len(mesh.faces):,}",
        "yes" if mesh.is_watertight else "no",
        f"{error:.3%}",
    ]
    publish(
        "stl",
        ["whole process", "triangles", "watertight", "error of the volume", "seconds", "GiB"],
        [[*row, *cost]],
    )


if __name__ == "__main__":
    main(elasticity, elasticity_at_size, drainage, two_fluids, stl)
