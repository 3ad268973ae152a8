"""Download one file, which may sit inside a zip archive, and store it."""

import io
import tempfile
import urllib.request
import zipfile
import zlib
from pathlib import Path, PurePosixPath

from tqdm.auto import tqdm

_TIMEOUT_SECONDS = 30


def download(url: str, filename: str) -> bytes:
    """Return the content at `url`, or that of the member `filename` if it is a zip archive."""
    buffer = io.BytesIO()
    with urllib.request.urlopen(url, timeout=_TIMEOUT_SECONDS) as response:
        size = int(response.headers.get("Content-Length", 0)) or None
        with tqdm(desc=filename, total=size, unit="B", unit_scale=True, leave=False) as bar:
            while block := response.read(1 << 16):
                bar.update(buffer.write(block))
    if size is not None and buffer.tell() < size:
        raise OSError(f"the connection closed after {buffer.tell()} of {size} bytes")
    if not url.endswith(".zip"):
        return buffer.getvalue()
    try:
        with zipfile.ZipFile(buffer) as archive:
            for member in archive.namelist():
                if PurePosixPath(member).name == filename:
                    return archive.read(member)
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise OSError(f"the archive is damaged: {error}") from error
    raise OSError(f"the archive holds no {filename}")


def write_whole(path: Path, content: bytes) -> None:
    """Write so that an interruption leaves no partial file under the real name."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        partial = Path(scratch) / path.name
        partial.write_bytes(content)
        partial.replace(path)
