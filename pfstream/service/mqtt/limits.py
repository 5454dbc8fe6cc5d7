"""What a broker says that it can do, and what the daemon loses where it can do less."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

from pfstream.words import duration

# Enough unconfirmed results to hide the round trip, and few to send again after a reconnection.
IN_FLIGHT = 200
# MQTT's own limit, and its word for a session that never expires.
LARGEST_PACKET, FOR_EVER = 2**28 + 4, 2**32 - 1
# Predictions of the shipped models take some kilobytes, so a limit above this is not worth a warning.
ROOMY_PACKET = 100_000


@dataclass(frozen=True)
class BrokerLimits:
    """An MQTT 5 broker states these when it accepts a connection. One of 3.1.1 has no way to."""

    qos: int = 1
    retain: bool = True
    packet_bytes: int = LARGEST_PACKET
    in_flight: int = IN_FLIGHT
    session_seconds: int = FOR_EVER

    @classmethod
    def stated_in(cls, properties: object) -> Self:
        return cls(
            min(getattr(properties, "MaximumQoS", 1), 1),
            bool(getattr(properties, "RetainAvailable", True)),
            getattr(properties, "MaximumPacketSize", LARGEST_PACKET),
            min(getattr(properties, "ReceiveMaximum", IN_FLIGHT), IN_FLIGHT),
            getattr(properties, "SessionExpiryInterval", FOR_EVER),
        )

    def fits(self, topic: str, payload: str, property_bytes: int = 1) -> bool:
        body = 2 + len(topic.encode()) + 2 * self.qos + property_bytes + len(payload.encode())
        return 1 + (body.bit_length() + 6) // 7 + body <= self.packet_bytes

    def losses(self) -> Iterator[str]:
        if not self.qos:
            yield (
                "it allows only QoS 0, so samples sent while the daemon is away or crashing are lost, and "
                "results may be; in Mosquitto, remove max_qos 0"
            )
        if not self.retain:
            yield (
                "it retains nothing, so a new subscriber gets no status, state or Home Assistant discovery "
                "until the next is sent; in Mosquitto, remove retain_available false"
            )
        if self.packet_bytes < ROOMY_PACKET:
            yield (
                f"it takes packets of up to {self.packet_bytes:,} bytes, so larger results, such as "
                "predictions, are dropped; in Mosquitto, raise max_packet_size"
            )
        if self.session_seconds < FOR_EVER:
            yield (
                f"it keeps a session for {duration(self.session_seconds)}, so samples are lost if "
                "the daemon is away for longer; raise the broker's session expiry"
            )
