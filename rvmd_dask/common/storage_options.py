"""Giving each protocol in a URL the storage options that are meant for it.

One set serves input, scratch, checkpoint and output, which may all lie in different places.
"""

import inspect
from collections.abc import Mapping
from typing import Any

import fsspec

from rvmd_dask.common.path_types import StorageOptions

_WEB = ("http", "https")
# What the HTTP file system passes on to each request. Anything else there is an error.
_REQUEST_OPTIONS = {
    *("allow_redirects", "auth", "cookies", "headers", "params", "timeout"),
    *("proxy", "proxy_auth", "proxy_headers", "server_hostname", "ssl", "verify_ssl"),
}
_NON_S3_OPTIONS = _REQUEST_OPTIONS | {
    "get_client",
    "encoded",
    "simple_links",
    "same_scheme",
    "cache_storage",
}
_NON_S3_OPTIONS |= {"fo", "remote_protocol", "remote_options", "target_protocol", "target_options"}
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
    """From the outside in: ``zip://a.nc::s3://bucket/b.zip`` has zip and s3."""
    *outer, last = url.split("::")
    is_chain = all("://" in part or part in fsspec.available_protocols() for part in outer)
    names = [part.partition("://")[0] for part in outer] if is_chain else []
    return [*names, last.partition("://")[0] if "://" in last else "file"]


def options_by_protocol(url: str, options: StorageOptions) -> dict[str, dict[str, Any]]:
    """In the nested form that fsspec takes for a chain, which users may also give."""
    known = fsspec.available_protocols()
    nested = {k: v for k, v in (options or {}).items() if k in known and isinstance(v, Mapping)}
    remaining = {name: value for name, value in (options or {}).items() if name not in nested}
    protocols = protocols_of(url)
    routed = {}
    for protocol in protocols:
        kind = fsspec.get_filesystem_class(protocol)
        accepted = {name for base in kind.__mro__[:-1] for name in _parameters(base)}
        if protocol in _WEB:
            taken = _with_client_options(remaining, accepted | _REQUEST_OPTIONS, for_boto=False)
        elif protocol in ("s3", "s3a"):
            taken = _with_client_options(
                remaining, remaining.keys() - _NON_S3_OPTIONS, for_boto=True
            )
        elif protocol == protocols[-1] != "file":
            taken = dict(remaining)
        else:
            taken = {
                name: remaining.pop(name)
                for name in accepted & remaining.keys()
                if protocol != "file"
            }
        if protocol == protocols[-1] != "file":  # others write here too, so listings go stale
            taken.setdefault("use_listings_cache", False)
        aliases = [kind.protocol] if isinstance(kind.protocol, str) else kind.protocol
        for alias in (*aliases, protocol):
            taken |= nested.get(alias, {})
        if isinstance(file := taken.get("fo"), str) and protocols_of(file) == ["file"]:
            taken["fo"] = fsspec.url_to_fs(file)[1]  # workers have another working directory
        routed[protocol] = taken
    return {protocol: taken for protocol, taken in routed.items() if taken}


def _parameters(kind: type) -> list[str]:
    return list(inspect.signature(vars(kind).get("__init__", lambda: None)).parameters)


def _with_client_options(
    options: dict[str, Any], names: set[str], for_boto: bool
) -> dict[str, Any]:
    """HTTP and S3 both have ``client_kwargs``, with different contents."""
    taken = {name: value for name, value in options.items() if name in names}
    if client := taken.get("client_kwargs"):
        taken["client_kwargs"] = {
            k: v for k, v in client.items() if k.startswith(_BOTO_PREFIXES) == for_boto
        }
    return taken
