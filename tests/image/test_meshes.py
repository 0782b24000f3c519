"""Each mesh is opened by a program that its users have."""

import base64
import shutil
import subprocess
import zlib
from pathlib import Path

import numpy as np
import pytest
import trimesh
from hypothesis import assume, given
from scipy import ndimage

import recon
from recon import Microstructure, ReconError
from recon.image import exporting
from recon.image.meshes import surface
from tests.shapes import ball, blobs, cylinder, masks


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stl_of(mask, voxel_size=None):
    image = Microstructure(mask, voxel_size)
    return trimesh.load_mesh(exporting.write_mesh(Path("a.stl"), image, "stl", 1, image.values))


@given(masks(longest=8))
def test_any_surface_is_watertight_and_has_the_voxels_volume(mask):
    assume(mask.any())
    mesh = stl_of(mask)
    assert (mesh.is_watertight, mesh.is_winding_consistent) == (True, True)
    assert mesh.volume == pytest.approx(mask.sum(), rel=0.01)


@pytest.mark.parametrize("share", [0.15, 0.5, 0.85, None])
def test_voxels_that_touch_at_an_edge_or_a_corner_stay_apart(share, rng):
    mask = rng.random((16, 17, 18)) < share if share else np.indices((6, 6, 6)).sum(axis=0) % 2 == 0
    mesh = stl_of(mask)
    assert (mesh.is_watertight, mesh.area_faces.min() > 0) == (True, True)
    assert mesh.euler_number == 2 * recon.descriptors.euler_number(mask)
    assert len(mesh.faces) == pytest.approx(surface.triangle_count(mask), rel=0.35)


def test_a_ball_is_smooth_in_its_place_and_in_micrometres():
    mask = np.pad(ball((26, 26, 26), 11), [(0, 0), (0, 3), (8, 0)])
    mesh = stl_of(mask, 2.5)
    assert mesh.area == pytest.approx(4 * np.pi * 27.5**2, rel=0.015)
    assert mesh.center_mass == pytest.approx([52.5, 32.5, 32.5], abs=0.01)


def test_the_images_faces_stay_flat_and_a_thin_throat_open():
    mask = np.zeros((30, 12, 14), bool)
    mask[:8] = mask[-8:] = mask[:, 5:7, 5:7] = True
    mesh = stl_of(mask, (3, 2, 1))
    assert mesh.bounds.tolist() == [[0, 0, 0], [14, 24, 90]]
    middle = mesh.vertices[np.abs(mesh.vertices[:, 2] - 45) < 5]
    assert np.ptp(middle[:, :2], axis=0) == pytest.approx([2, 4], rel=0.15)


def test_meshio_reads_the_inp_of_a_core_with_its_sets(rng):
    import meshio

    inside = cylinder((3, 9, 10), 3.2)
    image = Microstructure(rng.choice([-1.5, 0, 255], inside.shape), (3, 2, 1), inside=inside)
    mesh = meshio.read(recon.export(image, "a.inp"))
    corners = mesh.points[mesh.cells_dict["hexahedron"]]
    voxels = tuple((corners.mean(axis=1)[:, ::-1] // (3, 2, 1)).astype(int).T)
    assert (len(corners), inside[voxels].all()) == (inside.sum(), True)
    assert np.linalg.det(corners[:, [1, 3, 4]] - corners[:, :1]) == pytest.approx(6)
    for name, value in {"PHASE_MINUS1_5": -1.5, "PHASE_0": 0, "PHASE_255": 255}.items():
        assert sorted(mesh.cell_sets[name][0]) == np.flatnonzero(np.asarray(image)[voxels] == value).tolist()
    for axis, letter in enumerate("XYZ"):
        for end, extreme in (("MIN", np.min), ("MAX", np.max)):
            on_face = mesh.points[:, axis] == extreme(mesh.points[:, axis])
            assert sorted(mesh.point_sets[letter + end]) == np.flatnonzero(on_face).tolist()
    assert len(mesh.points) == ndimage.binary_dilation(np.pad(inside, 1), np.ones((2, 2, 2))).sum()


@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX is not installed")
def test_calculix_gives_a_laminates_exact_modulus():
    layers = np.broadcast_to(np.array([0, 0, 7, 7, 7, 0, 7])[:, None, None], (7, 4, 5))
    recon.export(Microstructure(layers, (1 / 3, 2, 1e-2)), "mesh.inp")
    youngs, ratio = {0: 10.0, 7: 70.0}, 0.25
    job = ["*INCLUDE, INPUT=mesh.inp"]
    for value, modulus in youngs.items():
        job += [f"*MATERIAL, NAME=M{value}", "*ELASTIC", f"{modulus}, {ratio}"]
        job += [f"*SOLID SECTION, ELSET=PHASE_{value}, MATERIAL=M{value}"]
    job += ["*STEP", "*STATIC", "*BOUNDARY", "XMIN,1,1", "XMAX,1,1", "YMIN,2,2", "YMAX,2,2", "ZMIN,3,3"]
    job += ["ZMAX,3,3,0.01", "*NODE PRINT, NSET=ZMAX, TOTALS=ONLY", "RF", "*END STEP", ""]
    Path("job.inp").write_text("\n".join(job))
    subprocess.run(["ccx", "job"], check=True, capture_output=True)
    force = float(Path("job.dat").read_text().split()[-1])
    stretch = (1 - ratio) / ((1 + ratio) * (1 - 2 * ratio)) / (3 / 7 / youngs[0] + 4 / 7 / youngs[7])
    assert force / (8 * 0.05) / (0.01 / (7 / 3)) == pytest.approx(stretch, rel=1e-5)


@pytest.mark.parametrize("shape", [(4, 5, 6), (5, 6)])
def test_damask_loads_the_grid(shape):
    import damask

    labels, sizes = blobs(shape, (0.3, 0.3)), (3, 2, 1)[-len(shape) :]
    grid = damask.GeomGrid.load(recon.export(Microstructure(labels * 100, sizes), "a.vti", format="damask"))
    np.testing.assert_array_equal(grid.material, labels.reshape(-1, 5, 6).T)
    assert grid.size == pytest.approx(np.array([6, 10, 12 if len(shape) == 3 else 1]) * 1e-6)


def test_damasks_solver_reads_the_grid():
    """It is no XML parser: the data are the whole line after the tag, a header and blocks in base64."""
    labels = blobs((4, 5, 6), (0.3, 0.3))
    lines = recon.export(labels, "a.vti", format="damask").read_text().splitlines()
    (at,) = (k for k, line in enumerate(lines) if "<DataArray" in line and 'Name="material"' in line)
    assert ('format="binary"' in lines[at], 'type="Int32"' in lines[at]) == (True, True)
    (root,) = (line for line in lines if "<VTKFile" in line)
    assert ('"UInt64"' in root, "vtkZLibDataCompressor" in root) == (True, True)
    text = lines[at + 1].lstrip()
    count = int.from_bytes(base64.b64decode(text[:12])[:8], "little")
    split = 4 * -(-8 * (3 + count) // 3)
    header, data = (base64.b64decode(part, validate=True) for part in (text[:split], text[split:]))
    assert np.frombuffer(header, "<u8")[[0, 2, 3]].tolist() == [1, 4 * labels.size, len(data)]
    np.testing.assert_array_equal(np.frombuffer(zlib.decompress(data), "<i4"), labels.ravel())


@pytest.mark.parametrize("kind", ["stl", "inp"])
def test_a_mesh_that_the_disk_cannot_hold_is_refused(kind, monkeypatch):
    usage = shutil.disk_usage(".")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=10_000))
    with pytest.raises(ReconError, match="GiB of disk"):
        recon.export(blobs((12, 12, 12)), f"out/a.{kind}")
    assert list(Path().iterdir()) == []


@pytest.mark.parametrize(
    ("name", "stem"),
    [
        ("a.b.ome.tif", "a.b"),
        ("scan_2.5um.nii.gz", "scan_2.5um"),
        ("example:sandstone", "sandstone"),
        ("*.png", "image"),
    ],
)
def test_an_export_is_named_after_the_image(name, stem):
    assert exporting.stem_of(name) == stem
