"""The files of a store in S3."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from email.utils import parsedate_to_datetime
from typing import Any

from cpid._errors import InputError
from cpid._store.files import Files
from cpid._store.retry import Unreachable, s3_reply

_REQUESTS_AT_ONCE = 16
_OPTIONS = {"use_listings_cache": False}


class Bucket(Files):
    """S3's own calls: the view as a file system hides S3's clock, and reads `*` as a glob."""

    def __init__(self, url: str) -> None:
        super().__init__(url)
        try:
            from s3fs import S3FileSystem
        except ImportError:
            raise InputError(
                "s3:// stores need cpid's `s3` extra; install it with pip install s3fs"
            ) from None
        self._s3 = S3FileSystem(**_OPTIONS)
        self._bucket, _, path = url.removeprefix("s3://").partition("/")
        self._prefix = f"{path}/" if path else ""

    def _call(self, operation: str, **arguments: Any) -> Any:
        try:
            return self.retrying(
                lambda: self._s3.call_s3(operation, Bucket=self._bucket, **arguments)
            )
        except FileNotFoundError as error:
            if s3_reply(error)[1] == "NoSuchBucket":
                raise Unreachable(f"{self.url}: there is no such bucket") from None
            raise

    def _pages(self, start: str, **more: str) -> Iterator[dict[str, Any]]:
        while True:
            page = self._call("list_objects_v2", Prefix=self._prefix + start, **more)
            yield page
            if not page.get("IsTruncated"):
                return
            more["ContinuationToken"] = page["NextContinuationToken"]

    def _starting(self, start: str) -> list[str]:
        found = (entry for page in self._pages(start) for entry in page.get("Contents", ()))
        return [entry["Key"].removeprefix(self._prefix) for entry in found]

    def ages(self, start: str) -> dict[str, float]:
        """The seconds since each key that starts so was written, by S3's clock alone."""
        found = {}
        for page in self._pages(start):
            now = parsedate_to_datetime(page["ResponseMetadata"]["HTTPHeaders"]["date"])
            for entry in page.get("Contents", ()):
                age = now.timestamp() - entry["LastModified"].timestamp()
                found[entry["Key"].removeprefix(self._prefix)] = age
        return found

    def zarr(self) -> Any:
        from zarr.storage import FsspecStore

        return FsspecStore.from_url(self.url, _OPTIONS, read_only=True)

    def names(self, folder: str = "") -> list[str]:
        start, paths = f"{folder}/" if folder else "", []
        for page in self._pages(start, Delimiter="/"):
            paths += [entry["Key"] for entry in page.get("Contents", ())]
            paths += [entry["Prefix"] for entry in page.get("CommonPrefixes", ())]
        # Consoles mark a folder with an empty object under the folder's own name.
        return sorted({p.removeprefix(self._prefix + start).rstrip("/") for p in paths} - {""})

    def keys(self) -> set[str]:
        return set(self._starting(""))

    def exists(self, key: str) -> bool:
        try:
            self._call("head_object", Key=self._prefix + key)
        except FileNotFoundError:
            return False
        return True

    def read(self, key: str) -> bytes:
        return bytes(self.retrying(lambda: self._s3.cat_file(f"{self.url}/{key}")))

    def create(self, key: str, content: bytes) -> bool:
        """Write a key unless it exists, and say whether it now holds this content."""
        try:
            self._call("put_object", Key=self._prefix + key, Body=content, IfNoneMatch="*")
        except Unreachable as error:
            if s3_reply(error)[0] != 412:
                raise
            # If a reply was lost, the write that is in the way is this one's first attempt.
            try:
                return self.read(key) == content
            except FileNotFoundError:
                return False
        return True

    def write(self, contents: Mapping[str, bytes]) -> None:
        def put(key: str) -> None:
            self._call("put_object", Key=self._prefix + key, Body=contents[key])

        _for_each(put, contents)

    def move(self, targets: Mapping[str, str]) -> None:
        """Each target is replaced whole. The sources remain."""

        def copy(key: str) -> None:
            source = {"Bucket": self._bucket, "Key": self._prefix + key}
            self._call("copy_object", Key=self._prefix + targets[key], CopySource=source)

        _for_each(copy, targets)

    def remove(self, keys: Iterable[str]) -> None:
        # One request each, as not every store that speaks S3 can delete in bulk.
        _for_each(lambda key: self._call("delete_object", Key=self._prefix + key), keys)

    def remove_folder(self, folder: str) -> None:
        # The second pass takes what was written during the first.
        for _ in range(2):
            self.remove(self._starting(f"{folder}/"))


def _for_each(request: Callable[[str], None], keys: Iterable[str]) -> None:
    context = copy_context()  # it says whether the run has been interrupted
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        try:
            list(pool.map(lambda key: context.copy().run(request, key), keys))
        finally:
            pool.shutdown(cancel_futures=True)
