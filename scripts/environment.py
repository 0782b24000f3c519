"""Make or refresh this checkout's .venv, on Linux, macOS or Windows. It needs only the standard library.

    python scripts/environment.py        what recon needs
    python scripts/environment.py dev    and the tools that test it

`scripts/recon` runs this before every command, so the check that all is in place imports little.
"""

import os
import sys
import zlib

ROOT = os.path.dirname(os.path.dirname(os.path.realpath(__file__)))
VENV = os.path.join(ROOT, ".venv")


def has_nvidia_driver() -> bool:
    tool = "nvidia-smi.exe" if sys.platform == "win32" else "nvidia-smi"
    folders = [*os.get_exec_path(), "/usr/lib/wsl/lib"]
    return any(map(os.path.exists, ["/proc/driver/nvidia", *(os.path.join(path, tool) for path in folders)]))


def state() -> str:
    """All that decides what is installed: the checkout's place, its requirements, and torch's build."""
    checksum = 0
    for name in ("pyproject.toml", "constraints.txt"):
        with open(os.path.join(ROOT, name), "rb") as file:
            checksum = zlib.crc32(file.read(), checksum)
    torch = [name for site in site_folders() for name in os.listdir(site) if name.startswith("torch-")]
    return ascii((ROOT, checksum, torch))


def site_folders() -> list[str]:
    libraries = ["Lib", *(f"lib/python3.{minor}" for minor in (11, 12, 13))]
    folders = (os.path.join(VENV, library, "site-packages") for library in libraries)
    return list(filter(os.path.isdir, folders))


def stamp(part: str) -> str:
    return os.path.join(VENV, f"installed-{part}")


def is_installed(part: str) -> bool:
    try:
        with open(stamp(part), encoding="ascii") as file:
            return file.read() == state()
    except (OSError, ValueError):
        return False


def main(arguments: list[str]) -> None:
    if arguments not in ([], ["dev"]):
        sys.exit(__doc__)
    # On a cluster the first call may be on a login node, and only a later one beside a GPU.
    parts = ["run", *arguments, *["gpu"] * has_nvidia_driver()]
    if not all(map(is_installed, parts)):
        sys.path.insert(0, os.path.join(ROOT, "scripts"))
        from installation import install

        install(parts)


if __name__ == "__main__":
    main(sys.argv[1:])
