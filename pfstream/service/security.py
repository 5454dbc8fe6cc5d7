"""Who may connect: credentials and certificates for MQTT, and a token for HTTP.

A secret comes from the environment or a file of its own, never from a setting, so that no message about
a setting can quote one.
"""

import base64
import codecs
import hmac
import os
import re
import ssl
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, NoReturn

from pydantic import AfterValidator, Field

from pfstream.errors import InputError
from pfstream.service.addresses import Address, Broker
from pfstream.settings import Settings

# Longer than any password or token, so a longer file is the wrong file.
LONGEST_SECRET_BYTES = 4096
# OpenSSL's verification errors: those that only its strict mode raises, and those of dates and names.
NOT_STRICT, OUT_OF_DATE, WRONG_NAME = (78, *range(80, 95)), (9, 10), (62, 64)


def _host_pattern(text: str) -> str:
    name = text.lower().strip("[]").removesuffix(".")
    if not re.fullmatch(r"[a-z0-9_.*-]+|[0-9a-f.]*(:[0-9a-f.]*){2,}", name):
        raise ValueError(f"{text!r:.60} is not a host; write a name or an address, with no scheme or port")
    return name


HostPattern = Annotated[str, AfterValidator(_host_pattern)]


class SecuritySettings(Settings):
    """Each text setting falls back on the environment variable `PFSTREAM_<ITS_NAME>`."""

    mqtt_username: str | None = None
    """The user name for the broker, or the one that the embedded broker asks for."""
    mqtt_password_file: str | None = None
    """A file with the password on one line. Blanks around it are ignored."""
    mqtt_ca_file: str | None = None
    """The certificate of a private CA (PEM), which is trusted in place of the system's."""
    mqtt_cert_file: str | None = None
    """A client certificate (PEM), with or without its key."""
    mqtt_key_file: str | None = None
    """The client certificate's key, with no passphrase."""
    mqtt_x509_strict: bool | None = None
    """Whether certificates must follow RFC 5280 strictly. If unset, they must from Python 3.13 on."""
    http_token_file: str | None = None
    """A file with the token that HTTP asks for, on one line."""
    http_hosts: tuple[HostPattern, ...] | None = Field(None, min_length=1)
    """The host names that HTTP answers to, in which `*` stands for any text. If unset, it answers to all."""
    open_mqtt: bool = False
    """Lets the embedded broker listen beyond loopback with no login."""
    open_http: bool = False
    """Lets HTTP listen beyond loopback with no token."""


@dataclass(frozen=True)
class Access:
    """The login that the embedded broker requires, and the token that HTTP does. None requires nothing."""

    username: str | None = None
    password: str | None = field(default=None, repr=False)
    token: str | None = field(default=None, repr=False)
    hosts: tuple[str, ...] | None = None
    """The names by which HTTP may be asked for. `*` is a wildcard."""

    def accepts(self, username: str | None, password: str | None) -> bool:
        if self.username is None or self.password is None:
            return True
        return _same(username or "", self.username) & _same(password or "", self.password)

    def accepts_header(self, authorization: str) -> bool:
        """Programs send the token as a bearer's; a browser asks for it, as the password of any user name."""
        return self.token is None or _same(_offered_token(authorization), self.token)

    def accepts_host(self, header: str) -> bool:
        """A web page can point a name of its own at this machine, but the browser then sends that name."""
        name = re.sub(r":\d*$", "", header.lower()).strip("[]").removesuffix(".")
        return self.hosts is None or any(fnmatchcase(name, pattern) for pattern in self.hosts)

    def describe(self, mqtt: Broker | Address) -> list[tuple[str, str]]:
        has_login = (mqtt.username if isinstance(mqtt, Broker) else self.username) is not None
        return [
            ("broker login", "set" if has_login else "none"),
            ("http token", "set" if self.token else "none"),
            ("http hosts", ", ".join(self.hosts or ["any"])),
        ]


def secure(
    mqtt: Broker | Address, http: Address, settings: SecuritySettings, config: Path | None = None
) -> tuple[Broker | Address, Access]:
    """Read the daemon's secrets, and refuse to listen beyond loopback without them. Binds nothing."""
    sources = SecretSources(settings, config.parent if config else Path())
    token = sources.secret("http_token")
    if not (token or http.is_loopback or settings.open_http):
        raise InputError(
            f"--http {http}: other machines could read it without a token; set PFSTREAM_HTTP_TOKEN, "
            "or waive that with --set security.open_http=true"
        )
    if isinstance(mqtt, Broker):
        return _with_credentials(mqtt, sources), Access(token=token, hosts=settings.http_hosts)
    username, password = sources.text("mqtt_username"), sources.secret("mqtt_password")
    if (username is None) != (password is None):
        missing = "PFSTREAM_MQTT_USERNAME" if username is None else "PFSTREAM_MQTT_PASSWORD"
        raise InputError(f"--listen {mqtt}: the embedded broker has only half a login; set {missing} too")
    if not (password or mqtt.is_loopback or settings.open_mqtt):
        raise InputError(
            f"--listen {mqtt}: other machines could connect without a password; set PFSTREAM_MQTT_USERNAME "
            "and PFSTREAM_MQTT_PASSWORD, or waive that with --set security.open_mqtt=true"
        )
    if name := sources.first_certificate():
        raise InputError(f"{name}: the embedded broker has no TLS; unset it, or use --broker mqtts://HOST")
    return mqtt, Access(username, password, token, settings.http_hosts)


def from_environment(broker: Broker) -> Broker:
    """Add the login and certificates that the environment names."""
    return _with_credentials(broker, SecretSources(SecuritySettings(), Path()))


def _offered_token(authorization: str) -> str:
    scheme, _, value = authorization.partition(" ")
    if scheme.lower() == "bearer":
        return value.strip()
    try:
        return base64.b64decode(value).decode().partition(":")[2] if scheme.lower() == "basic" else ""
    except ValueError:
        return ""


def _same(offered: str, secret: str) -> bool:
    return hmac.compare_digest(*(text.encode(errors="surrogatepass") for text in (offered, secret)))


@dataclass(frozen=True)
class SecretSources:
    """Looks a value up in the settings, and then in the environment. An empty value counts as absent."""

    settings: SecuritySettings
    folder: Path

    def name(self, key: str) -> str:
        return f"security.{key}" if getattr(self.settings, key, None) else f"PFSTREAM_{key.upper()}"

    def text(self, key: str) -> str | None:
        text = getattr(self.settings, key, None) or os.environ.get(self.name(key))
        return self._printable(key, text) if text else None

    def switch(self, key: str) -> bool | None:
        if (value := getattr(self.settings, key, None)) is not None:
            return bool(value)
        if (text := self.text(key)) and text.lower() not in ("true", "false"):
            raise InputError(f"{self.name(key)}: it is neither true nor false; write one of them")
        return text.lower() == "true" if text else None

    def path(self, key: str) -> Path | None:
        if (text := self.text(key)) is None:
            return None
        path = (self.folder if getattr(self.settings, key, None) else Path()) / Path(text).expanduser()
        try:
            path.open("rb").close()
        except OSError as error:
            # The path is not quoted, because the user may have put the secret itself in its place.
            raise InputError(
                f"{self.name(key)}: its file cannot be read ({error.strerror}); check the path and its owner"
            ) from None
        return path

    def secret(self, key: str) -> str | None:
        file_key = f"{key}_file"
        if (path := self.path(file_key)) is None:
            return self.text(key)
        with path.open("rb") as file:
            raw = file.read(LONGEST_SECRET_BYTES + 1)
        # PowerShell's > writes UTF-16.
        is_wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) and len(raw) % 2 == 0
        text = (
            raw.decode("utf-16", "surrogatepass") if is_wide else raw.decode("utf-8-sig", "surrogateescape")
        ).strip()
        if not text or len(raw) > LONGEST_SECRET_BYTES:
            raise InputError(
                f"{self.name(file_key)}: its file is empty or too long; put just the secret in it"
            )
        return self._printable(file_key, text)

    def first_certificate(self) -> str | None:
        keys = ("mqtt_ca_file", "mqtt_cert_file", "mqtt_key_file")
        return next((self.name(key) for key in keys if self.text(key)), None)

    def _printable(self, key: str, text: str) -> str:
        if not text.isprintable():
            raise InputError(f"{self.name(key)}: it is not one line of UTF-8 text; write it again")
        return text


def _with_credentials(broker: Broker, sources: SecretSources) -> Broker:
    username = broker.username or sources.text("mqtt_username")
    password = broker.password or sources.secret("mqtt_password")
    if password and not username:
        raise InputError(f"--broker {broker}: a password needs a user name; set PFSTREAM_MQTT_USERNAME")
    if not broker.uses_tls and (name := sources.first_certificate()):
        raise InputError(f"{name}: {broker} would not be encrypted; write mqtts://, or unset it")
    context = tls_context(sources) if broker.uses_tls else None
    return replace(broker, username=username, password=password, tls_context=context)


def tls_context(sources: SecretSources, peer: str = "mqtt") -> ssl.SSLContext:
    authority, certificate, key = (sources.path(f"{peer}_{kind}_file") for kind in ("ca", "cert", "key"))
    try:
        context = ssl.create_default_context(cafile=authority)
    except ssl.SSLError:
        name = sources.name(f"{peer}_ca_file")
        raise InputError(f"{name}: {authority} holds no certificate; give the CA's, in PEM form") from None
    if (is_strict := sources.switch(f"{peer}_x509_strict")) is not None:
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        if is_strict:
            context.verify_flags |= ssl.VERIFY_X509_STRICT
    if certificate is None:
        if key is not None:
            name = sources.name(f"{peer}_key_file")
            raise InputError(f"{name}: a key needs its certificate; set PFSTREAM_{peer.upper()}_CERT_FILE")
        return context

    def refuse_passphrase() -> NoReturn:
        # OpenSSL would otherwise wait at a prompt that nobody sees.
        raise InputError(f"{key or certificate}: the key has a passphrase; remove it with openssl pkey")

    try:
        context.load_cert_chain(certificate, key, password=refuse_passphrase)
    except ssl.SSLError:
        name = sources.name(f"{peer}_cert_file")
        raise InputError(
            f"{name}: {certificate} is not a PEM certificate with a matching key; "
            f"check it and PFSTREAM_{peer.upper()}_KEY_FILE"
        ) from None
    return context


def explain_certificate(error: ssl.SSLCertVerificationError, peer: str = "mqtt") -> str:
    """The cause and the cure, to follow the name of the certificate's owner."""
    variable = f"PFSTREAM_{peer.upper()}"
    if error.verify_code in NOT_STRICT:
        cure = (
            "it or its CA's lacks what the strict X.509 checks of Python 3.13 demand; issue both again as "
            f"docs/how-to/deploy.md shows, or set {variable}_X509_STRICT=false, which still verifies the "
            "chain, the dates and the host name"
        )
    elif error.verify_code in OUT_OF_DATE:
        cure = "check this machine's clock, and renew the certificate or its CA's"
    elif error.verify_code in WRONG_NAME:
        cure = "use a host name that the certificate lists"
    else:
        cure = f"name the CA that signed it in {variable}_CA_FILE"
    return f"certificate is not trusted ({error.verify_message.rstrip('.')}); {cure}"
