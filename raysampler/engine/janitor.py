"""Clears away a private Ray once the process that started it closes our input, which even SIGKILL does.

Left alone after such a kill, Ray's agents and workers would linger for a minute and its folder for ever.
"""

import shutil
import sys
from contextlib import suppress

import psutil


def processes_of(folder: str) -> list[psutil.Process]:
    """The processes that name this Ray's own folder. Workers rename themselves, but keep their logs open there."""
    found = []
    for process in psutil.process_iter(["cmdline"]):
        with suppress(psutil.Error):
            paths = " ".join(process.info["cmdline"] or ())
            if paths.startswith("ray::"):
                paths = " ".join(file.path for file in process.open_files())
            if f"{folder}/session_" in paths:
                found += [process, *process.children(recursive=True)]
    return found


def clear(folder: str, processes: list[psutil.Process]) -> None:
    for process in processes:
        with suppress(psutil.Error):
            process.kill()
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    sys.stdin.read()
    clear(sys.argv[1], processes_of(sys.argv[1]))
