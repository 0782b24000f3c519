"""`recon view`"""

import os
import sys
from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any

from recon.config import ReadOptions
from recon.errors import ReconError

PANELS = ("Segment", "Measure", "Generate")
SCREENS = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")


def require_napari() -> None:
    if not (find_spec("napari") and any(map(find_spec, ("PySide6", "PyQt6", "PyQt5")))):
        raise ReconError(
            "recon view needs napari and Qt, which the extra `napari` has: pip install "
            "'microrecon[napari]'. In a clone, that is .venv/bin/pip install -c constraints.txt -e "
            "'.[napari]'."
        )


def opened(paths: Sequence[str], options: ReadOptions) -> Any:
    """A viewer with the layers of `paths`, and the panels as tabs."""
    from recon.napari.reader import layers_of

    layers = [layer for path in paths for layer in layers_of(path, options)]
    if sys.platform == "linux" and not any(map(os.environ.get, SCREENS)):  # Qt would abort.
        raise ReconError("There is no screen to show napari on. Run this on a desktop, or through ssh -X.")
    import napari
    from qtpy.QtCore import QTimer

    viewer = napari.Viewer(title="recon")
    for data, attributes, kind in layers:
        getattr(viewer, f"add_{kind}")(data, **attributes)
    viewer.canvas.overlays.scale_bar.visible = True
    docks = [viewer.window.add_plugin_dock_widget("microrecon", name, tabify=True)[0] for name in PANELS]
    QTimer.singleShot(0, docks[0].raise_)  # They are tabs only once they are laid out.
    viewer.reset_view()
    return viewer


def view(paths: Sequence[str], options: ReadOptions) -> None:
    opened(paths, options)
    import napari

    napari.run()
