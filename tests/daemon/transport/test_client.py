"""What our client adds to aiomqtt, seen on its own socket to Mosquitto."""

import asyncio
import socket
import ssl

import pytest
import trustme

from gfs_stream.daemon.transport.broker import Broker
from tests.support.waiting import free_port


def connected(url, work):
    async def main():
        client = Broker(url).client(version_5=True)
        async with asyncio.timeout(30):
            await client.connect()
            try:
                return await work(client)
            finally:
                client.drop()

    return asyncio.run(main())


@pytest.mark.parametrize("scheme", ["mqtt", "ws"])
def test_nagles_delay_is_off(new_broker, scheme):
    port = free_port()
    protocol = "protocol websockets" if scheme == "ws" else "protocol mqtt"
    new_broker(f"listener {port} 127.0.0.1", protocol, "socket_domain ipv4").start()

    async def no_delay(client):
        with socket.fromfd(
            client._client.socket().fileno(), socket.AF_INET, socket.SOCK_STREAM
        ) as s:
            return s.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)

    assert connected(f"{scheme}://127.0.0.1:{port}", no_delay)


def test_no_more_messages_are_in_flight_than_the_broker_allows(new_broker):
    broker = new_broker("max_inflight_messages 3").start()

    async def in_flight(client):
        broker.freeze()
        sending = [asyncio.create_task(client.publish("topic", qos=1)) for _ in range(10)]
        await asyncio.sleep(0)  # one turn of the loop hands them all to paho
        count = client._client._inflight_messages
        broker.thaw()
        await asyncio.gather(*sending)
        return count

    assert connected(broker.url, in_flight) == 3


def test_only_the_users_own_authority_is_spared_the_strict_checks(tmp_path, monkeypatch):
    def as_from_python_3_13(create=ssl.create_default_context, **options):
        context = create(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", as_from_python_3_13)
    trustme.CA().cert_pem.write_to_path(tmp_path / "ca.pem")
    public = Broker("mqtts://127.0.0.1")._tls_context()
    own = Broker("mqtts://127.0.0.1", ca_file=tmp_path / "ca.pem")._tls_context()
    assert public.verify_flags & ssl.VERIFY_X509_STRICT
    assert not own.verify_flags & ssl.VERIFY_X509_STRICT
    assert (own.verify_mode, own.check_hostname) == (ssl.CERT_REQUIRED, True)
