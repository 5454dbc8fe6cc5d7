"""Where to listen and where to connect."""

import errno
import ipaddress
import socket
import ssl
from dataclasses import dataclass, field
from urllib.parse import unquote, urlsplit

from pfstream.errors import InputError

LOOPBACK = "127.0.0.1"
MQTT_PORT = 1883
MQTTS_PORT = 8883


@dataclass(frozen=True)
class Address:
    host: str
    port: int

    @property
    def is_loopback(self) -> bool:
        """Names are not looked up, since what they stand for can change."""
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host.lower() == "localhost"

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True)
class Broker:
    address: Address
    username: str | None = field(default=None, repr=False)
    password: str | None = field(default=None, repr=False)
    uses_tls: bool = False
    tls_context: ssl.SSLContext | None = field(default=None, repr=False, compare=False)
    is_embedded: bool = False

    def __str__(self) -> str:
        return f"{'mqtts' if self.uses_tls else 'mqtt'}://{self.address}"


def parse_address(text: str, place: str) -> Address:
    """Read `HOST:PORT`. With no host it is loopback; port 0 stands for any free port."""
    if "@" in text:
        raise InputError(f"{place}: an address holds no login; write HOST:PORT, such as {LOOPBACK}:9753")
    host, _, port = text.rpartition(":")
    if not (port.isdecimal() and len(port) <= 5 and int(port) <= 65535 and _is_host(host or LOOPBACK)):
        raise InputError(f"{place}: {text!r} is not an address; write HOST:PORT, such as {LOOPBACK}:9753")
    return Address(host.strip("[]") or LOOPBACK, int(port))


def parse_broker(url: str, place: str = "--broker") -> Broker:
    """Read `mqtt[s]://[USER:PASSWORD@]HOST[:PORT]`. Errors never quote it, as it may hold a password."""
    cure = f"write mqtt://HOST:PORT or mqtts://HOST:PORT, such as mqtt://{LOOPBACK}:{MQTT_PORT}"
    try:
        parts = urlsplit(url if "://" in url else f"mqtt://{url}")
        uses_tls = parts.scheme in ("mqtts", "ssl", "tls")
        port = (MQTTS_PORT if uses_tls else MQTT_PORT) if parts.port is None else parts.port
    except ValueError:
        raise InputError(f"{place}: the URL's host or port cannot be read; {cure}") from None
    if "@" in parts.path + parts.query + parts.fragment:
        raise InputError(f"{place}: the URL's login holds / ? or #; put it in PFSTREAM_MQTT_PASSWORD instead")
    if not uses_tls and parts.scheme not in ("mqtt", "tcp"):
        raise InputError(f"{place}: {parts.scheme}:// is not supported; {cure}")
    if not parts.hostname or not _is_host(parts.hostname) or port == 0:
        raise InputError(f"{place}: the URL has no usable host and port; {cure}")
    username, password = (text and unquote(text) for text in (parts.username, parts.password))
    return Broker(Address(parts.hostname, port), username, password, uses_tls)


def listen_on(address: Address, flag: str, *, or_any_port: bool = False) -> socket.socket:
    """Claim `address`, or say why not. `flag` is how the user would choose another."""
    try:
        return _listen_on(address)
    except OSError as error:
        if error.errno != errno.EADDRINUSE:
            raise InputError(
                f"{flag} {address}: cannot listen there ({error.strerror}); choose another address"
            ) from None
    if or_any_port:
        return listen_on(Address(address.host, 0), flag)
    cure = f"stop what is using it, or choose another with {flag} HOST:PORT"
    if flag == "--listen":
        cure += f"; if it is a broker, use it with run --broker mqtt://{address}"
    raise InputError(f"{flag} {address}: the port is in use; {cure}")


def reachable_at(listener: socket.socket) -> Address:
    """The address by which this machine reaches one of its own listeners."""
    host, port = listener.getsockname()[:2]
    return Address({"0.0.0.0": LOOPBACK, "::": "::1"}.get(host, host), port)


def _listen_on(address: Address) -> socket.socket:
    choices = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
    family, kind, protocol, _, place = min(choices, key=lambda choice: choice[0] != socket.AF_INET)
    # asyncio turns Nagle's delay off only on sockets that name their protocol; `create_server`'s do not.
    listener = socket.socket(family, kind, protocol)
    try:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(place)
        listener.listen()
    except OSError:
        listener.close()
        raise
    return listener


def _is_host(text: str) -> bool:
    try:
        text.encode("idna")
    except UnicodeError:
        return False
    return text.isprintable() and not set(text) & set("/ ")
