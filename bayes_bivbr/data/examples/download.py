"""Fetching pinned example files into a cache."""

from pathlib import Path

from bayes_bivbr._utils.files import PathLike
from bayes_bivbr.errors import InputError


def download(
    url: str, checksums: dict[str, str], cache: PathLike | None = None, name: str = "dwd-gusts"
) -> Path:
    """Fetch the files that the cache lacks, verify them, and return the cache folder."""
    import pooch

    store = pooch.create(cache or pooch.os_cache("bayes-bivbr") / name, url, registry=checksums)
    for file in checksums:
        try:
            store.fetch(file)
        except ValueError:
            raise InputError(
                f"The download of {file} does not match its checksum. Try again, or use --from DIR."
            ) from None
        except OSError as error:
            raise InputError(
                f"Cannot download {file} ({type(error).__name__}). Check the network, or use "
                "--from DIR."
            ) from None
    return Path(store.abspath)
