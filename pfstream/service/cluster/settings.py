"""The cluster's own settings, and how to reach NATS."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import SplitResult, unquote, urlsplit

from pydantic import Field

from pfstream.errors import InputError
from pfstream.service.addresses import Address
from pfstream.service.security import SecretSources, SecuritySettings, tls_context
from pfstream.settings import Settings, parse_overrides, validate

NATS_PORT = 4222


class ClusterSettings(Settings):
    name: str = Field("pfstream", pattern=r"^[A-Za-z0-9-]{1,32}$")
    """The start of the names of streams, subjects and the MQTT session. Clusters with different names can
    share servers."""
    partitions: int | None = Field(None, ge=1, le=1024)
    """The number of groups into which assets are divided, and so the most workers that can be busy. If unset,
    it is 16."""
    replicas: int | None = Field(None, ge=1, le=5)
    """The number of copies that NATS keeps. If unset, it is 3, or 1 on a lone server. With two servers, you
    must set it."""
    lease_s: float = Field(5, ge=1, le=600)
    """How many seconds the others wait for a silent worker or bridge before they take over."""
    checkpoint_s: float = Field(600, gt=0)
    """The most seconds that pass before a sample is covered by a checkpoint."""


@dataclass(frozen=True)
class Cluster:
    settings: ClusterSettings
    servers: list[str]
    """Their URLs, without the logins."""
    access: dict[str, Any] = field(repr=False)
    """Options of the NATS client."""


def load_cluster(urls: str, assignments: Iterable[str]) -> tuple[Cluster, list[str]]:
    """Also returns the assignments that are not the cluster's."""
    ours = [text for text in assignments if text.startswith("cluster.")]
    settings = validate(ClusterSettings, parse_overrides(ours).get("cluster", {}), "--set", "cluster")
    parts = [_parse_url(url.strip()) for url in urls.split(",")]
    servers = [f"{p.scheme}://{Address(p.hostname or '', p.port or NATS_PORT)}" for p in parts]
    return Cluster(settings, servers, _access(parts)), [text for text in assignments if text not in ours]


def _parse_url(url: str) -> SplitResult:
    try:
        parts = urlsplit(url if "://" in url else f"nats://{url}")
        is_bare = not (parts.path.strip("/") or parts.query or parts.fragment)
        if parts.scheme in ("nats", "tls") and parts.hostname and parts.port != 0 and is_bare:
            return parts
    except ValueError:
        pass
    # The URL is not quoted, because it may hold a password.
    raise InputError("--nats: a URL cannot be read; write nats://HOST:PORT or tls://HOST:PORT, with commas")


def _access(urls: list[SplitResult]) -> dict[str, Any]:
    sources, first = SecretSources(SecuritySettings(), Path()), urls[0]
    user = unquote(first.username or "") or sources.text("nats_username")
    password = unquote(first.password or "") or sources.secret("nats_password")
    if bool(user) != bool(password):
        raise InputError("--nats: half a login; set PFSTREAM_NATS_USERNAME and PFSTREAM_NATS_PASSWORD")
    access: dict[str, Any] = {"user": user, "password": password, "token": sources.secret("nats_token")}
    if credentials := sources.path("nats_creds_file"):
        access["user_credentials"] = str(credentials)
    if len({url.scheme for url in urls}) > 1:
        raise InputError("--nats: only some of the servers would be encrypted; write tls:// for all")
    if first.scheme == "tls":
        return access | {"tls": tls_context(sources, "nats")}
    for key in ("nats_ca_file", "nats_cert_file", "nats_key_file"):
        if sources.text(key):
            raise InputError(f"{sources.name(key)}: NATS would not be encrypted; write tls://, or unset it")
    return access
