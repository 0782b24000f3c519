name: microrecon
display_name: recon
contributions:
  commands:
    - {id: microrecon.read, title: Open with recon, python_name: "recon.napari.reader:reader_for"}
    - {id: microrecon.segment, title: Segment, python_name: "recon.napari.segment:Segment"}
    - {id: microrecon.measure, title: Measure, python_name: "recon.napari.measure:Measure"}
    - {id: microrecon.generate, title: Generate, python_name: "recon.napari.generate:Generate"}
  readers:
    - command: microrecon.read
      accepts_directories: true
      filename_patterns: [
        "*.tif", "*.tiff", "*.btf", "*.tf8", "*.png", "*.bmp", "*.jpg", "*.jpeg", "*.gif", "*.pgm", "*.pbm",
        "*.ppm", "*.npy", "*.npz", "*.h5", "*.hdf5", "*.hdf", "*.he5", "*.mat", "*.raw", "*.bin", "*.vol",
        "*.img", "*.ubc", "*.mhd", "*.mha", "*.vgi", "*.dcm", "*.dicom", "*.ima", "*.nii", "*.mrc", "*.rec",
        "*.mrcs", "*.st", "*.nc", "*.nc4", "*.cdf", "*.dream3d", "*.nrrd", "*.nhdr", "*.vtk", "*.vti",
        "*.am", "*.gslib", "*.sgems", "*.geoeas", "*.gsl", "*.csv", "*.tsv", "*.txt", "*.dat", "*.out",
        "*.xyz", "*.zip", "*.gz", "*.tgz", "*.tar", "*.zarr"
      ]
  widgets:
    - {command: microrecon.segment, display_name: Segment}
    - {command: microrecon.measure, display_name: Measure}
    - {command: microrecon.generate, display_name: Generate}
