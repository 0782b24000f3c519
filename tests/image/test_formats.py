"""Each format against its own library or its specification, and damaged files against the readers."""

import base64
import gzip
import io
import struct
import tarfile
import zipfile
import zlib

import h5py
import ngff_zarr
import nrrd
import numpy as np
import pytest
import scipy.io
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import recon
from recon.image.writing import FORMATS

VOLUME = np.random.default_rng(0).integers(0, 300, (3, 4, 5)).astype(np.int16)
SPACING = (3.0, 2.0, 0.5)
RAW, TEXT = VOLUME.tobytes(), " ".join(map(str, VOLUME.ravel())).encode()
BIG = VOLUME.astype(">i2").tobytes()
META = b"NDims = 3\nDimSize = 5 4 3\nElementType = MET_SHORT\nElementSpacing = 0.5 2 3\n"
VTK = b"# vtk DataFile Version 3.0\n\n%s\nDATASET STRUCTURED_POINTS\nDIMENSIONS %s\nSPACING 0.5 2 3\n"
AMIRA = b"# AmiraMesh %s 2.1\ndefine Lattice 5 4 3\nParameters { BoundingBox 0 2 1 7 0 6 }\n"
AMIRA += b"Lattice { short Data } @1%s\n\n@1\n"
VTI = (
    b'<VTKFile type="ImageData" %s><ImageData Spacing="0.5 2 3"><Piece Extent="1 5 0 3 0 2"><PointData>'
    b'<DataArray type="Int16" Name="a" %s</PointData></Piece></ImageData>%s</VTKFile>'
)
SIZED, PACKED = struct.pack("<I", len(RAW)) + RAW, zlib.compress(RAW)
BY_HAND = {
    "local.mha": META + b"ElementDataFile = LOCAL\n" + RAW,
    "big.MHA": META + b"BinaryDataByteOrderMSB = True\nElementDataFile = LOCAL\n" + BIG,
    "packed.mha": META + b"CompressedData = True\nElementDataFile = LOCAL\n" + PACKED,
    "points.vtk": VTK % (b"ASCII", b"5 4 3")
    + b"POINT_DATA 60\nSCALARS a short\nLOOKUP_TABLE default\n"
    + TEXT,
    "cells.vtk": VTK % (b"BINARY", b"6 5 4") + b"CELL_DATA 60\nFIELD f 1\na 1 60 short\n" + BIG + b"\n",
    "ascii.vti": VTI % (b"", b'format="ascii">' + TEXT + b"</DataArray>", b""),
    "inline.vti": VTI % (b"", b'format="binary">' + base64.b64encode(SIZED) + b"</DataArray>", b""),
    "appended.vti": VTI
    % (
        b'header_type="UInt64" compressor="vtkZLibDataCompressor"',
        b'format="appended" offset="2"/>',
        b'<AppendedData encoding="raw">\n_<&'
        + struct.pack("<4Q", 1, 32768, len(RAW), len(PACKED))
        + PACKED
        + b"</AppendedData>",
    ),
    "ascii.am": AMIRA % (b"3D ASCII", b"") + TEXT,
    "big.am": AMIRA % (b"BINARY", b"") + BIG,
    "zip.am": AMIRA % (b"BINARY-LITTLE-ENDIAN", b"(HxZip,%d)" % len(PACKED)) + PACKED,
    "runs.am": AMIRA % (b"BINARY-LITTLE-ENDIAN", b"(HxByteRLE,122)")
    + b"\x01"
    + RAW[:1]
    + bytes([128 + 119])
    + RAW[1:],
    "grid.gslib": b"5 4 3 0.5 2 3\n1\nfacies\n" + TEXT.replace(b" ", b".0\n"),
}


@pytest.mark.parametrize("name", BY_HAND)
def test_a_file_written_from_the_specification(name, tmp_path):
    (tmp_path / name).write_bytes(BY_HAND[name])
    image = recon.read(tmp_path / name)
    assert np.array_equal(image, VOLUME)
    assert image.voxel_size == SPACING
    assert np.array_equal(recon.read(tmp_path / name, crop=[2, 9, 3]), VOLUME[:2, :, :3])


@pytest.mark.parametrize("name", BY_HAND)
@given(data=st.data())
def test_a_damaged_file_gives_an_image_or_a_clean_error(name, data, tmp_path):
    content = bytearray(BY_HAND[name])
    for at in data.draw(st.lists(st.integers(0, len(content) - 1), max_size=3)):
        content[at] = data.draw(st.sampled_from(b"09-\n \0\xff"))
    (tmp_path / name).write_bytes(content[: data.draw(st.sampled_from([None, None, 20, 150, -5]))])
    try:
        assert recon.read(tmp_path / name).ndim in (2, 3)
    except recon.ReconError as error:
        assert name in str(error)


def save_hdf5(path, data):
    with h5py.File(path, "w") as file:
        file["group/scan"], file["note"] = data, [1, 2]


def save_pages(path, data):
    for page in data:
        tifffile.imwrite(path, page, append=True)


GREY = {"photometric": "minisblack"}
BY_LIBRARY = {
    "lzw.tif": lambda p, a: tifffile.imwrite(p, a, compression="lzw", **GREY),
    "big.TIFF": lambda p, a: tifffile.imwrite(p, a, bigtiff=True, byteorder=">", **GREY),
    "white.tif": lambda p, a: tifffile.imwrite(p, a, photometric="miniswhite"),
    "unlabelled.tif": lambda p, a: tifffile.imwrite(p, a, imagej=True),
    "pages.tif": save_pages,
    "fortran.npy": lambda p, a: np.save(p, np.asfortranarray(a)),
    "singleton.npz": lambda p, a: np.savez_compressed(p, scan=a[None, ..., None], size=[1.0]),
    "a.h5": save_hdf5,
    "a.mat": lambda p, a: scipy.io.savemat(p, {"scan": a, "size": 2.0}),
    "a.nrrd": lambda p, a: nrrd.write(str(p), a.T),
    "a.nhdr": lambda p, a: nrrd.write(str(p), a.T, {"encoding": "raw"}, detached_header=True),
    "scan_5x4x6_int16.raw": lambda p, a: a.tofile(p),
}


@pytest.mark.parametrize("name", BY_LIBRARY)
def test_a_file_written_by_its_library(name, tmp_path):
    data = np.vstack([VOLUME, 2 * VOLUME])
    BY_LIBRARY[name](tmp_path / name, data)
    assert np.array_equal(recon.read(tmp_path / name), data)
    assert np.array_equal(recon.read(tmp_path / name, crop=[2, 3, 4]), data[:2, :3, :4])


@pytest.mark.parametrize(
    ("options", "size"),
    [
        ({"resolution": (300, 300), "resolutionunit": "inch"}, None),
        ({"resolution": (5000, 2500), "resolutionunit": "centimeter"}, (4, 2)),
        ({"imagej": True, "resolution": (0.1, 0.1), "metadata": {"unit": "nm"}}, (0.01, 0.01)),
        (
            {"ome": True, "metadata": {"PhysicalSizeX": 2, "PhysicalSizeY": 3, "PhysicalSizeYUnit": "mm"}},
            (3000, 2),
        ),
    ],
)
def test_a_tiffs_voxel_size_keeps_its_unit(options, size, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", VOLUME[0], **options)
    assert recon.read(tmp_path / "a.tif").voxel_size == size


def read_by_library(path):
    """The voxels and their size, as each format's own library gives them."""
    match path.suffix:
        case ".tif":
            with tifffile.TiffFile(path) as file:
                assert file.series[0].axes == "ZYX"
                notes = file.imagej_metadata or file.shaped_metadata[0]
                return file.asarray(), (notes["spacing"], *(1 / r for r in file.pages[0].resolution[::-1]))
        case ".npy":
            return np.load(path), SPACING
        case ".h5":
            with h5py.File(path) as file:
                return file["image"][()], file["image"].attrs["element_size_um"]
        case ".nrrd":
            data, header = nrrd.read(str(path), index_order="C")
            return data, header["space directions"].diagonal()[::-1]
        case ".zarr":
            image = ngff_zarr.from_ngff_zarr(path, validate=True).images[0]
            return np.asarray(image.data), [image.scale[axis] for axis in "zyx"]
        case "":
            return np.array([Image.open(file) for file in sorted(path.iterdir())]), SPACING
    vtk = pytest.importorskip("vtkmodules.vtkIOXML")
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOImage import vtkMetaImageReader

    is_raw = path.suffix == ".raw"
    reader = vtkMetaImageReader() if is_raw else vtk.vtkXMLImageDataReader()
    reader.SetFileName(str(path.with_suffix(".mhd") if is_raw else path))
    reader.Update()
    grid = reader.GetOutput()
    values = vtk_to_numpy((grid.GetPointData() if is_raw else grid.GetCellData()).GetScalars())
    return values.reshape(np.array(grid.GetDimensions()[::-1]) - (not is_raw)).copy(), grid.GetSpacing()[::-1]


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("shape", [(3, 4, 3), (1, 5, 4), (4, 1, 6), (5, 6, 1)])
def test_what_is_written_is_read_back_by_the_formats_own_library(kind, shape, tmp_path, rng):
    data = rng.integers(0, 300, shape).astype(np.uint16)
    found, size = read_by_library(recon.write(tmp_path / f"a.{kind}", recon.Microstructure(data, SPACING)))
    assert np.array_equal(found, data)
    assert tuple(size) == SPACING


@pytest.mark.parametrize("kind", FORMATS)
@given(
    shape=st.lists(st.integers(2, 5), min_size=2, max_size=3),
    dtype=st.sampled_from(["?", "u1", "i1", "u2", "i4", "f4", "f8"]),
)
def test_round_trips_are_exact_and_give_the_same_bytes(kind, shape, dtype, tmp_path):
    image = recon.Microstructure(
        np.random.default_rng(1).integers(0, 3, shape).astype(dtype), SPACING[: len(shape)]
    )
    path = recon.write(tmp_path / f"a{len(shape)}.{kind}", image)
    found = recon.read(path)
    assert np.array_equal(found, image)
    assert found.voxel_size == (None if kind == "npy" else image.voxel_size)
    if path.is_file():
        assert path.read_bytes() == recon.write(tmp_path / f"b.{kind}", image).read_bytes()


def pack(path, members):
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w") as archive:
            for name, content in members.items():
                archive.writestr(name, content)
        return
    with tarfile.open(path, "w:gz") as archive:
        for name, content in members.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))


@pytest.mark.parametrize("name", ["a.zip", "a.tar.gz"])
def test_archive_members_never_land_outside_a_temporary_folder(name, tmp_path):
    outside = tmp_path / "escaped.mha"
    for member in (f"../../../..{outside}", str(outside)):
        pack(
            tmp_path / name, {member: BY_HAND["local.mha"], "__MACOSX/._a.mha": b"x", "readme.txt": b"hello"}
        )
        assert np.array_equal(recon.read(tmp_path / name), VOLUME)
    assert not outside.exists()


def test_a_gzipped_file(tmp_path):
    (tmp_path / "a.mha.gz").write_bytes(gzip.compress(BY_HAND["local.mha"]))
    assert np.array_equal(recon.read(tmp_path / "a.mha.gz"), VOLUME)


def test_slices_are_in_natural_order_and_a_gap_is_named(tmp_path):
    for number in (1, 2, 3, 5, 6, 7, 8, 9, 10, 11):
        Image.fromarray(np.full((4, 5), number, np.uint8)).save(tmp_path / f"scan2_{number}.png")
    for source in (tmp_path, tmp_path / "*.png"):
        with pytest.raises(recon.ReconError, match=r"missing between scan2_3\.png and scan2_5"):
            recon.read(source)
        assert np.asarray(recon.read(source, stack=True))[:, 0, 0].tolist() == [1, 2, 3, *range(5, 12)]
    Image.fromarray(np.zeros((4, 6), np.uint8)).save(tmp_path / "scan2_4.png")
    with pytest.raises(recon.ReconError, match=r"scan2_4\.png is 4×6"):
        recon.read(tmp_path, stack=True)


def test_a_crop_reads_only_what_it_keeps(tmp_path):
    with open(tmp_path / "huge.raw", "wb") as file:  # Sparse, and far larger than memory.
        file.truncate(8192**3)
    assert recon.read(tmp_path / "huge.raw", crop=8).shape == (8, 8, 8)
    with pytest.raises(recon.ReconError, match=r"512\.0 GiB"):
        recon.read(tmp_path / "huge.raw", lazy=False)


def npy_bytes(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("inf.npy", npy_bytes(np.array([[1, np.inf], [0, 0]])), "infinite"),
        ("pickle.npy", npy_bytes(np.array([[print, 1], [1, 1]], object)), "never loaded"),
        ("empty.png", b"", "empty"),
        ("odd.raw", bytes(30 * 20 * 20), r"\[30,20,20\]"),
        ("text.tif", b"1,2\n3,4\n", "not a TIFF"),
        ("short.mha", BY_HAND["local.mha"][:-1], "truncated"),
        ("vast.mha", BY_HAND["packed.mha"].replace(b"5 4 3", b"10000 10000 10000"), "1,862.6 GiB"),
        ("vaster.mha", BY_HAND["packed.mha"].replace(b"5 4 3", b"99999 99999 99999"), "may have 4.4e"),
        ("elsewhere.mhd", META + b"ElementDataFile = ../../secret.raw\n", "secret.raw is missing"),
        ("ragged.csv", b"1,0,1\n0,1\n", "Line 2 has 2 numbers"),
        ("first.csv", b"lag,s2\n0,n/a\n1,0.2\n2,0.1\n", "Line 2 has 'n/a'"),
        ("blank.csv", b"lag,s2\n0,\n1,0.2\n2,0.1\n", "Line 2 has ''"),
        ("excel.csv", b"#DIV/0!,0\n0,1\n1,1\n", "Line 1 has '#DIV/0!'"),
        ("typo.csv", b"1,0,1\n0,l,1\n", "Line 2 has 'l'"),
    ],
)
def test_a_refusal_names_the_cause(name, content, cause, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(recon.ReconError, match=cause):
        recon.read(tmp_path / name)


def test_an_archive_that_expands_beyond_memory_is_refused(tmp_path, monkeypatch):
    pack(tmp_path / "a.zip", {"a.raw": bytes(10**6)})
    monkeypatch.setattr("recon.resources.limits.memory", lambda: 10**5)
    with pytest.raises(recon.ReconError, match="Unpacking it needs"):
        recon.read(tmp_path / "a.zip")


def test_several_arrays_are_listed(tmp_path):
    np.savez(tmp_path / "a.npz", grey=VOLUME, pores=VOLUME > 9)
    with pytest.raises(recon.ReconError, match=r"grey, pores\. Pick one with read\.variable"):
        recon.read(tmp_path / "a.npz")
    assert np.array_equal(recon.read(tmp_path / "a.npz", variable="pores"), VOLUME > 9)


CLEAN = "lag,s2\n0,0.5\n1,0.375\n2,0.3\n"


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n").upper().encode(),
        CLEAN.replace(",", ";").replace(".", ",").encode(),
        CLEAN.replace(",", "\t").replace(".", ",").encode(),
        CLEAN.replace(",", "  ").encode(),
        CLEAN.replace("\n", ",\n,,\n\n").encode(),
        ("Grès, 2 µm\n\n" + CLEAN).encode("cp1252"),
        b'"lag","s2"\n"0","0,5"\n"1","0,375"\n"2","0,3"\n',
    ],
)
def test_text_as_people_save_it(content, tmp_path):
    from recon.image.formats.text import read_table

    (tmp_path / "a.CSV").write_bytes(content)
    assert read_table(tmp_path / "a.CSV").header == ["lag", "s2"]
    assert np.asarray(recon.read(tmp_path / "a.CSV")).tolist() == [[0, 0.5], [1, 0.375], [2, 0.3]]
