"""Writing a file so that a failure never leaves half of it in place of a good one."""

import os
import shutil
import uuid
from pathlib import Path


def write_whole(path: Path | str, text: str) -> None:
    """Write a draft beside the file, and then put it in the file's place."""
    content = text.encode("utf-8")
    target = Path(path)
    if target.exists() and not target.is_file():  # such as /dev/stdout, which may not be replaced
        target.write_bytes(content)
        return
    target = target.resolve()  # a link stays one
    draft = target.with_name(f".{uuid.uuid4().hex}.draft")
    try:
        with open(draft, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        draft.unlink(missing_ok=True)
