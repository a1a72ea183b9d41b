"""The routing of storage options to the protocols in a URL that they are meant for.

One set of options serves input, scratch, checkpoint and output, which may lie in different places.
"""

import inspect
from collections.abc import Mapping
from typing import Any

import fsspec

from rvmd_dask.common.path_types import StorageOptions

_WEB = ("http", "https")
# The HTTP file system passes unknown options on to each request, which accepts only these.
_REQUEST_OPTIONS = {
    *("allow_redirects", "auth", "cookies", "headers", "params", "timeout"),
    *("proxy", "proxy_auth", "proxy_headers", "server_hostname", "ssl", "verify_ssl"),
}
# S3 gets every option but those of HTTP, of caches and of reference file systems.
_NON_S3_OPTIONS = {
    *_REQUEST_OPTIONS,
    *("get_client", "encoded", "simple_links", "same_scheme", "cache_storage"),
    *("fo", "remote_protocol", "remote_options", "target_protocol", "target_options"),
}
_BOTO_PREFIXES = (
    "endpoint_url",
    "region_name",
    "aws_",
    "verify",
    "use_ssl",
    "api_version",
    "config",
)


def protocols_of(url: str) -> list[str]:
    """Return a URL's protocols, outermost first: zip and s3 for ``zip://a.nc::s3://b/c.zip``."""
    *outer, last = url.split("::")
    is_chain = all("://" in part or part in fsspec.available_protocols() for part in outer)
    names = [part.partition("://")[0] for part in outer] if is_chain else []
    return [*names, last.partition("://")[0] if "://" in last else "file"]


def options_by_protocol(url: str, options: StorageOptions) -> dict[str, dict[str, Any]]:
    """Return the options of each protocol in ``url``, in fsspec's nested form for chained URLs.

    ``options`` may be flat, or nested in that form already, or a mixture of both.
    """
    known = fsspec.available_protocols()
    nested = {k: v for k, v in (options or {}).items() if k in known and isinstance(v, Mapping)}
    remaining = {name: value for name, value in (options or {}).items() if name not in nested}
    protocols = protocols_of(url)
    routed = {}
    for protocol in protocols:
        kind = fsspec.get_filesystem_class(protocol)
        accepted = {name for base in kind.__mro__[:-1] for name in _parameters(base)}
        is_remote_target = protocol == protocols[-1] and protocol != "file"
        if protocol in _WEB:
            taken = _with_client_options(remaining, accepted | _REQUEST_OPTIONS, for_boto=False)
        elif protocol in ("s3", "s3a"):
            taken = _with_client_options(
                remaining, remaining.keys() - _NON_S3_OPTIONS, for_boto=True
            )
        elif is_remote_target:
            taken = dict(remaining)
        else:
            taken = {
                name: remaining.pop(name)
                for name in accepted & remaining.keys()
                if protocol != "file"
            }
        # Other processes write there too, so cached listings would go stale.
        if is_remote_target:
            taken.setdefault("use_listings_cache", False)
        aliases = [kind.protocol] if isinstance(kind.protocol, str) else kind.protocol
        for alias in (*aliases, protocol):
            taken |= nested.get(alias, {})
        if isinstance(file := taken.get("fo"), str) and protocols_of(file) == ["file"]:
            # Make the path absolute, since workers have another working directory.
            taken["fo"] = fsspec.url_to_fs(file)[1]
        routed[protocol] = taken
    return {protocol: taken for protocol, taken in routed.items() if taken}


def _parameters(kind: type) -> list[str]:
    """Return the parameters of the ``__init__`` that this class itself defines, if any."""
    return list(inspect.signature(vars(kind).get("__init__", lambda: None)).parameters)


def _with_client_options(
    options: dict[str, Any], names: set[str], for_boto: bool
) -> dict[str, Any]:
    """Return the options in ``names``, with the ``client_kwargs`` for botocore or else aiohttp.

    The file systems of S3 and of HTTP both take ``client_kwargs``, but with different contents.
    """
    taken = {name: value for name, value in options.items() if name in names}
    if client := taken.get("client_kwargs"):
        taken["client_kwargs"] = {
            k: v for k, v in client.items() if k.startswith(_BOTO_PREFIXES) == for_boto
        }
    return taken
