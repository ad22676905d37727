"""Validates and stores photos and documents.

The simulator accepts only uploads, never a file_id or a URL, and only a PNG as a photo.
"""

import hashlib
import struct
from dataclasses import dataclass, field

from botsvc.sandbox.telegram.wire import Json, Upload, bad_request

MAX_UPLOAD_BYTES = 50 * 2**20

_MAX_PHOTO_BYTES = 10 * 2**20
_MAX_WIDTH_PLUS_HEIGHT = 10_000
_MAX_RATIO = 20
# The PNG signature and the header of the IHDR chunk, which must come first and begins with the width and height.
_PNG_START = b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR"
_PNG_END = b"IEND\xaeB`\x82"


@dataclass(frozen=True)
class SimAttachment:
    """A photo or document attached to a message."""

    name: str
    content: bytes = field(repr=False)
    # A photo's width and height. A document has none.
    size: tuple[int, int] | None

    @property
    def kind(self) -> str:
        return "photo" if self.size else "document"

    @property
    def id(self) -> str:
        return hashlib.sha256(self.content).hexdigest()[:24]

    def wire(self) -> Json:
        file = {"file_id": self.id, "file_unique_id": self.id, "file_size": len(self.content)}
        if self.size is None:
            return {"document": file | {"file_name": self.name}}
        return {"photo": [file | {"width": self.size[0], "height": self.size[1]}]}


def accept(kind: object, upload: Upload | None) -> SimAttachment:
    """Return an upload as an attachment, or raise ApiError if it is not a valid photo or document."""
    if kind not in ("photo", "document"):
        raise bad_request("the simulator takes only a photo or a document")
    if upload is None:
        raise bad_request(f"there is no {kind} in the request")
    if not upload.content:
        raise bad_request("file must be non-empty")
    return SimAttachment(upload.name, upload.content, _photo_size(upload.content) if kind == "photo" else None)


def _photo_size(content: bytes) -> tuple[int, int]:
    if len(content) > _MAX_PHOTO_BYTES:
        raise bad_request(f"file of size {len(content)} bytes is too big for a photo")
    if not (content.startswith(_PNG_START) and content.endswith(_PNG_END)):
        raise bad_request("IMAGE_PROCESS_FAILED")
    width, height = struct.unpack_from(">II", content, len(_PNG_START))
    if width + height > _MAX_WIDTH_PLUS_HEIGHT or not 0 < max(width, height) <= _MAX_RATIO * min(width, height):
        raise bad_request("PHOTO_INVALID_DIMENSIONS")
    return width, height
