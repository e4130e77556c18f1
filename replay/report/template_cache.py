"""Keep compiled templates on disk. Compiling a report's takes longer than filling them."""

import hashlib
from contextlib import suppress
from pathlib import Path

import jinja2
from jinja2.bccache import Bucket, FileSystemBytecodeCache
from platformdirs import user_cache_path


class TemplateCache(FileSystemBytecodeCache):
    """A file for each template's name. A cache that is damaged or cannot be written is ignored."""

    def __init__(self) -> None:
        super().__init__(str(user_cache_path("packlens", appauthor=False) / "templates"))
        # The compiled code also follows from Jinja's version, and from the settings in page.py.
        self._compiler = jinja2.__version__.encode() + Path(__file__).with_name("page.py").read_bytes()

    def get_cache_key(self, name: str, filename: str | None = None) -> str:
        return super().get_cache_key(name)

    def get_source_checksum(self, source: str) -> str:
        return hashlib.sha256(self._compiler + source.encode()).hexdigest()

    def load_bytecode(self, bucket: Bucket) -> None:
        try:
            super().load_bytecode(bucket)
        except Exception:  # unpickling raises errors of every kind
            bucket.reset()

    def dump_bytecode(self, bucket: Bucket) -> None:
        with suppress(OSError):
            Path(self.directory).mkdir(parents=True, exist_ok=True)
            super().dump_bytecode(bucket)
