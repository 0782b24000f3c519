"""Units, layouts and the formats of instruments, in files that those formats' own libraries write."""

import gzip
import json

import h5netcdf
import h5py
import imagecodecs
import mrcfile
import nibabel
import nrrd
import numpy as np
import pydicom
import pytest
import tifffile
from scipy.io import netcdf_file

import recon
from recon.image.writing import FORMATS
from tests.shapes import blobs

VOXELS = np.arange(4 * 5 * 6, dtype=np.uint16).reshape(4, 5, 6)
SIZE = (3.0, 2.0, 0.5)  # µm


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def holds(image, voxels=VOXELS, size=SIZE):
    np.testing.assert_array_equal(image, voxels)
    return image.voxel_size == (size and pytest.approx(size))


def save(name, content):
    with open(name, "wb") as file:
        file.write(content.encode() if isinstance(content, str) else content)


@pytest.mark.parametrize(
    "header",
    [
        {"space": "left-posterior-superior", "space directions": np.diag(SIZE[::-1]) / 1000},
        {"space": "RAS", "space directions": np.diag(SIZE[::-1]), "space units": ["um"] * 3},
        {"spacings": [500, 2000, 3], "units": ["nm", "nm", "um"]},
        {
            "space dimension": 3,
            "space directions": np.diag([500, 2, 0.003]),
            "space units": ["nm", "um", "mm"],
        },
    ],
)
def test_the_units_of_nrrd(header):
    nrrd.write("a.nrrd", VOXELS, header, index_order="C")
    assert holds(recon.read("a.nrrd"))


META = "NDims = 3\nDimSize = 6 5 4\nElementType = MET_USHORT\n"


def test_itks_metaimage_is_in_millimetres():
    header = (
        f"{META}ElementSpacing = 0.0005 0.002 0.003\nAnatomicalOrientation = RAI\nElementDataFile = LOCAL\n"
    )
    save("a.mha", header.encode() + VOXELS.tobytes())
    assert holds(recon.read("a.mha"))
    assert holds(recon.read("a.mha", unit="m"), size=np.multiply(SIZE, 1000).tolist())


def test_a_bare_spacing_is_warned_of_where_it_matters(cli, blank_plots):
    nrrd.write("a.nrrd", blobs((16, 16, 16), (0.5,), 3), {"spacings": [0.005] * 3}, index_order="C")
    assert "read.unit" not in cli("transport", "a.nrrd", "out=0")[1]
    for number, words in enumerate(
        (["describe"], ["transport", "properties=permeability"], ["fit", "method=grf"]), 1
    ):
        assert "State the unit with read.unit" in cli(words[0], "a.nrrd", *words[1:], f"out={number}")[1]
    assert "read.unit" in cli("sample", "3/model.safetensors", "n=1", "out=4")[1]
    said = cli("describe", "a.nrrd", "read.unit=mm", "out=5")[1]
    assert ("of 5×5×5 µm" in said, "read.unit" in said) == (True, False)


@pytest.mark.parametrize("kind", sorted(set(FORMATS) - {"npy"}))
@pytest.mark.parametrize("voxels", [VOXELS, VOXELS[0]])
def test_one_micron_survives_every_writer(kind, voxels):
    image = recon.read(recon.write(f"a.{kind}", recon.Microstructure(voxels, 1.0)))
    assert holds(image, voxels, (1.0,) * voxels.ndim)
    assert not image.provenance.is_unit_guessed


def test_the_tags_of_electron_microscopes():
    picture = np.resize(VOXELS, (30, 512)).astype(np.uint8)
    fei = "[Scan]\r\nPixelWidth=2e-008\r\nPixelHeight=3e-008\r\n[Image]\r\nResolutionY=24\r\n"
    tifffile.imwrite("fei.tif", picture, extratags=[(34682, "s", 0, fei, True)])
    assert holds(recon.read("fei.tif"), picture[:24], (0.03, 0.02))
    zeiss = "0\r\nAP_PIXEL_SIZE\r\nPixel Size = 12.5 nm\r\n"
    tifffile.imwrite("zeiss.tif", picture, extratags=[(34118, "s", 0, zeiss, True)])
    assert holds(recon.read("zeiss.tif"), picture, (0.025, 0.025))
    with tifffile.TiffWriter("pages.tif") as file:
        for layer in (picture, picture + 1):
            file.write(layer, extratags=[(34118, "s", 0, zeiss, True)], metadata=None)
    assert recon.read("pages.tif").voxel_size[1:] == pytest.approx((0.025, 0.025))


@pytest.mark.parametrize(
    ("header", "columns", "delimiter"),
    [
        ("", "xyzv", " "),
        ("# z y x phase\n", "zyxv", "\t"),
        ("value,X [um],Y [um],Z [um]\n", "vxyz", ","),
        ("", "nxyzv", ";"),
    ],
)
def test_a_table_of_coordinates_in_any_order(header, columns, delimiter, rng):
    places = np.indices(VOXELS.shape).reshape(3, -1) * np.reshape(SIZE, (3, 1)) + 10
    order = rng.permutation(VOXELS.size)
    named = dict(zip("zyx", places[:, order], strict=True), v=VOXELS.ravel()[order], n=np.arange(VOXELS.size))
    rows = [delimiter.join(map(str, row)) for row in zip(*(named[name] for name in columns), strict=True)]
    save("a.txt", header + "\n".join(rows))
    assert holds(recon.read("a.txt"))
    save("a.txt", header + "\n".join(rows[:-1]))
    with pytest.raises(recon.ReconError, match="each voxel once"):
        recon.read("a.txt")


def test_one_value_a_line():
    for name in ("a.dat", "rock_6x5x4.txt"):
        save(name, "phase\n" + "\n".join(map(str, VOXELS.ravel())))
    assert holds(recon.read("a.dat", shape=[4, 5, 6]), size=None)
    assert holds(recon.read("rock_6x5x4.txt"), size=None)
    with pytest.raises(recon.ReconError, match=r"120 values, one a line.*read\.shape"):
        recon.read("a.dat")


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("slices", [3, 4])
@pytest.mark.parametrize("keys", [{"photometric": "rgb", "planarconfig": "separate"}, {"imagej": True}])
def test_a_stack_of_three_or_four_slices_is_no_colour_picture(slices, keys):
    stack = blobs((slices, 40, 40)) * np.uint8(255)
    tifffile.imwrite("a.tif", stack, **keys)
    with pytest.warns(recon.ReconWarning, match=f"stack of {slices} slices"):
        assert holds(recon.read("a.tif"), stack, None)
    assert holds(recon.read("a.tif", channel=1), stack[1], None)


@pytest.mark.parametrize("axes", ["zyxc", "cxyz", "txzyc"])
def test_ilastiks_axis_tags(axes):
    both = np.stack([VOXELS + 1, VOXELS], axis=-1)[None]
    with h5py.File("a.h5", "w") as file:
        file["exported_data"] = np.einsum(f"tzyxc->{axes}", both)
        file["exported_data"].attrs["axistags"] = json.dumps({"axes": [{"key": key} for key in axes]})
        file["exported_data"].attrs["element_size_um"] = SIZE
    assert holds(recon.read("a.h5", channel=1))
    assert holds(recon.read("a.h5", channel=1, crop=[2, 3, 4]), VOXELS[:2, :3, :4])


@pytest.mark.parametrize("name", ["a.tif", "zipped.tif", "a.nii", "a.npy"])
def test_a_time_point_of_a_hyperstack(name):
    both = np.stack([VOXELS + 1, VOXELS])
    tifffile.imwrite("a.tif", both, imagej=True, metadata={"axes": "TZYX"})
    tifffile.imwrite("zipped.tif", both, imagej=True, metadata={"axes": "TZYX"}, compression="zlib")
    nibabel.Nifti1Image(both.T, np.eye(4)).to_filename("a.nii")
    np.save("a.npy", both)
    assert holds(recon.read(name, frame=1), size=None)
    for frame in (None, 2):
        with pytest.raises(recon.ReconError, match=r"read\.frame"):
            recon.read(name, frame=frame)


@pytest.mark.parametrize("name", ["scan.vol", "scan.vgi", "."])
def test_volume_graphics(name):
    file = "[file1]\nSkipHeader = 4\nSize = 6 5 4\nName = old.vol\n"
    file += "Datatype = unsigned integer\nBitsPerElement = 16"
    save(
        "scan.vgi",
        f"{{volume1}}\n{file}\n{{volumeprimitive1}}\n[geometry]\nresolution = 0.0005 0.002 0.003\nunit = "
        "mm\n",
    )
    save("scan.vol", b"head" + VOXELS.tobytes())
    assert holds(recon.read(name))


NHDR = "NRRD0004\ntype: uint16\nendian: little\ndimension: 3\nsizes: 6 5 4\nencoding: raw\n"


@pytest.mark.parametrize("named", ["a.raw", "a.raw.gz"])
def test_a_gzipped_data_file_behind_a_header_that_does_not_say_so(named):
    save("a.raw.gz", gzip.compress(VOXELS.tobytes()))
    save("a.mhd", f"{META}ElementDataFile = {named}\n")
    save("a.nhdr", f"{NHDR}data file: {named}\n")
    assert all(holds(recon.read(name), size=None) for name in ("a.mhd", "a.nhdr", "a.raw.gz"))


@pytest.mark.parametrize("entry", ["s%02d.raw 3 0 -1", "LIST\ns03.raw\ns02.raw\ns01.raw\ns00.raw"])
def test_nrrd_in_several_files(entry):
    for z, layer in enumerate(VOXELS):
        save(f"s{3 - z:02}.raw", layer.tobytes())
    save("a.nhdr", f"{NHDR}data file: {entry}\n")
    assert holds(recon.read("a.nhdr"), size=None)


def dicom_of(pixels, **tags):
    data = pydicom.Dataset()
    data.SOPClassUID, data.SOPInstanceUID = pydicom.uid.CTImageStorage, pydicom.uid.generate_uid()
    data.set_pixel_data(pixels, "MONOCHROME2", 16)
    data.update({"PixelSpacing": [0.002, 0.0005], "RescaleSlope": 2, "RescaleIntercept": -100, **tags})
    return data


@pytest.mark.parametrize("suffix", [".dcm", ""])
def test_a_dicom_series_goes_by_position_and_is_rescaled(suffix, tmp_path):
    for name, z in zip("cadb", range(4), strict=True):
        tags = {
            "ImagePositionPatient": [0, 0, round(0.003 * z, 3)],
            "SliceThickness": 9,
            "InstanceNumber": 9 - z,
        }
        dicom_of(VOXELS[z], **tags).save_as(name + suffix, enforce_file_format=True)
    assert holds(recon.read("."), 2 * VOXELS.astype(int) - 100)
    (tmp_path / f"a{suffix}").unlink()
    with pytest.raises(recon.ReconError, match="may be missing"):
        recon.read(".")


def test_a_dicom_file_of_many_frames():
    dicom_of(VOXELS, SpacingBetweenSlices=0.003).save_as("a.dcm", enforce_file_format=True)
    assert holds(
        recon.read("a.dcm", region=[[1, 4], [0, 5], [2, 6]]), 2 * VOXELS[1:, :, 2:].astype(int) - 100
    )


@pytest.mark.parametrize(("name", "unit", "scale"), [("a.nii", "unknown", 1e-3), ("a.nii.gz", "micron", 1)])
def test_nifti(name, unit, scale):
    image = nibabel.Nifti1Image(VOXELS.T, np.diag([*np.multiply(SIZE[::-1], scale), 1]))
    image.header.set_xyzt_units(unit)
    image.to_filename(name)
    assert holds(recon.read(name))


def test_mrc():
    mrcfile.write("a.mrc", VOXELS, voxel_size=tuple(1e4 * size for size in SIZE[::-1]))
    assert holds(recon.read("a.mrc"))
    mrcfile.write("bare.mrc", VOXELS)
    assert holds(recon.read("bare.mrc"), size=None)


def test_netcdf_4_with_coordinates_and_missing_voxels():
    with h5netcdf.File("a.nc", "w") as file:
        file.dimensions = dict(zip("zyx", VOXELS.shape, strict=True))
        for axis, side, size in zip("zyx", VOXELS.shape, SIZE, strict=True):
            file.create_variable(axis, (axis,), data=np.arange(side) * size / 1000).attrs["units"] = "mm"
        file.create_variable("phase", tuple("xyz"), data=VOXELS.T, fillvalue=7)
    image = recon.read("a.nc")
    assert holds(image, np.where(VOXELS == 7, np.nan, VOXELS))
    assert np.array_equal(image.inside, VOXELS != 7)


def test_classic_netcdf_from_a_tomograph():
    with netcdf_file("a.nc", "w") as file:
        names = [f"tomo_{axis}dim" for axis in "zyx"]
        for name, side in zip(names, VOXELS.shape, strict=True):
            file.createDimension(name, side)
        file.createVariable("tomo", "h", names)[:] = VOXELS
        file.voxel_size_xyz, file.voxel_unit = np.array(SIZE[::-1]), "um"
    assert holds(recon.read("a.nc"))


@pytest.mark.parametrize("is_nx", [False, True])
def test_dream3d(is_nx):
    with h5py.File("a.dream3d", "w") as file:
        geometry = file.create_group("DataStructure/Volume" if is_nx else "DataContainers/Volume")
        (geometry.attrs if is_nx else geometry)["_SPACING" if is_nx else "_SIMPL_GEOMETRY/SPACING"] = SIZE[
            ::-1
        ]
        geometry["CellData/FeatureIds"], geometry["CellData/Phases"] = (
            VOXELS[..., None],
            VOXELS[..., None] % 2 + 1,
        )
        geometry["CellFeatureData/Phases"] = np.ones((120, 1))
    assert holds(recon.read("a.dream3d"), VOXELS % 2 + 1)
    assert holds(recon.read("a.dream3d", variable="FeatureIds"))


def test_imagej_leaves_out_a_depth_of_one():
    tifffile.imwrite("a.tif", VOXELS, imagej=True, resolution=(4, 4), metadata={"unit": "um", "axes": "ZYX"})
    assert holds(recon.read("a.tif"), size=(1, 0.25, 0.25))


def test_imagej_keeps_signed_values_as_unsigned_ones():
    signed, calibration = VOXELS.astype(int) * 20 - 900, {"cf": 0, "c0": -32768.0, "c1": 1.0, "axes": "ZYX"}
    tifffile.imwrite("a.tif", (signed + 32768).astype(np.uint16), imagej=True, metadata=calibration)
    assert holds(recon.read("a.tif"), signed, None)


def test_each_image_of_an_ome_tiff_has_its_own_voxel_size():
    with tifffile.TiffWriter("a.ome.tif") as file:
        for size in (2, 8):
            sizes = {f"PhysicalSize{axis}": size for axis in "XYZ"}
            file.write(VOXELS + size, photometric="minisblack", metadata={"axes": "ZYX", **sizes})
    assert holds(recon.read("a.ome.tif", variable="1"), VOXELS + 8, (8, 8, 8))


def test_each_dicom_frame_has_its_own_position_and_rescale():
    def item(**tags):
        own = pydicom.Dataset()
        own.update(tags)
        return [own]

    order, data = [2, 0, 3, 1], dicom_of(VOXELS[[2, 0, 3, 1]])
    measures = item(PixelSpacing=[0.002, 0.0005], SliceThickness=0.006)
    data.SharedFunctionalGroupsSequence = item(PixelMeasuresSequence=measures)
    data.PerFrameFunctionalGroupsSequence = [
        item(
            PlanePositionSequence=item(ImagePositionPatient=[0, 0, round(0.003 * z, 3)]),
            PixelValueTransformationSequence=item(RescaleSlope=z + 1, RescaleIntercept=-10),
        )[0]
        for z in order
    ]
    data.save_as("a.dcm", enforce_file_format=True)
    assert holds(recon.read("a.dcm"), VOXELS * np.arange(1, 5)[:, None, None] - 10)


@pytest.mark.parametrize("dtype", [np.uint16, np.int16])
def test_dicom_as_lossless_jpeg(dtype):
    voxels = (VOXELS.astype(int) * 300 - 9000 * (dtype is np.int16)).astype(dtype)
    data = dicom_of(voxels)
    frames = [
        imagecodecs.jpeg8_encode(own.view(np.uint16), lossless=True, bitspersample=16) for own in voxels
    ]
    data.PixelData = pydicom.encaps.encapsulate(frames)
    data.file_meta.TransferSyntaxUID = pydicom.uid.JPEGLosslessSV1
    data.save_as("a.dcm", enforce_file_format=True)
    assert holds(recon.read("a.dcm"), 2 * voxels.astype(int) - 100, (2, 2, 0.5))


@pytest.mark.parametrize(("flags", "dtype"), [(0, np.uint8), (1, np.int8)])
def test_imod_says_whether_its_bytes_are_signed(flags, dtype):
    voxels = (2 * VOXELS).astype(np.uint8)
    mrcfile.write("a.mrc", voxels.view(np.int8))
    with open("a.mrc", "r+b") as file:
        file.seek(152)
        file.write(np.array([1146047817, flags], "<i4").tobytes())
    np.testing.assert_array_equal(recon.read("a.mrc"), voxels.view(dtype))


@pytest.mark.parametrize(("unit", "scale"), [("um", 1), ("mm", 1e3), ("cm", 1e4)])
def test_the_distance_units_of_metaimage(unit, scale):
    header = f"{META}ElementSpacing = 0.5 2 3\nDistanceUnits = {unit}\nElementDataFile = LOCAL\n"
    save("a.mha", header.encode() + VOXELS.tobytes())
    assert holds(recon.read("a.mha"), size=np.multiply(SIZE, scale).tolist())


@pytest.mark.parametrize(
    ("unit", "scale"),
    [
        ("angstrom", 1e-4),
        ("picometer", 1e-6),
        ("decimeter", 1e5),
        ("inch", 25_400),
        ("foot", 304_800),
        ("ell", None),
    ],
)
def test_the_units_of_ome_zarr(unit, scale):
    attributes = recon.write("a.zarr", recon.Microstructure(VOXELS, SIZE)) / ".zattrs"
    attributes.write_text(attributes.read_text().replace("micrometer", unit))
    if scale is None:
        with pytest.raises(recon.ReconError, match=r"'ell'.*read\.unit"):
            recon.read("a.zarr")
    keys = {} if scale else {"unit": "um"}
    assert holds(recon.read("a.zarr", **keys), size=np.multiply(SIZE, scale or 1).tolist())


@pytest.mark.parametrize(("mark", "delimiter"), [(",", " "), (",", "\t"), ("'", ";")])
def test_thousands_marks(mark, delimiter):
    grid = np.where(blobs((12, 12)), 1500, 900)
    save("a.txt", "\n".join(delimiter.join(f"{value:,}".replace(",", mark) for value in row) for row in grid))
    assert holds(recon.read("a.txt"), grid, None)


def test_a_column_of_words():
    labels = blobs((4, 5, 6), (0.3, 0.3))
    rows = (f"{x},{y},{z},{['pore', 'clay', 'quartz'][labels[z, y, x]]}" for z, y, x in np.ndindex(4, 5, 6))
    save("a.csv", "\n".join(["x,y,z,phase", *rows]).replace("clay", "Clay", 3))
    image = np.asarray(recon.read("a.csv", variable="phase"))
    assert len({*zip(image.flat, labels.flat, strict=True)}) == len(np.unique(image)) == 3
