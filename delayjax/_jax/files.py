"""Writing a file so that no reader ever finds it half written."""

import os
import shutil
from collections.abc import Callable
from contextlib import suppress
from typing import BinaryIO


def replace_atomically(target: str, write: Callable[[BinaryIO], object]) -> None:
    """Leave `target` either as it was or complete, whenever the process or the machine stops."""
    # In the same folder, as a rename is atomic only within one file system.
    folder = os.path.dirname(target)
    temporary = os.path.join(folder, f".delayjax-{os.urandom(8).hex()}.tmp")
    try:
        with open(temporary, "xb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        with suppress(OSError):  # there is no old file, or its file system has no permissions
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except BaseException:
        with suppress(OSError):
            os.remove(temporary)
        raise
