"""A local broker that takes SASL over TLS, and TLS with client certificates, beside its plain listener."""

import subprocess
from contextlib import contextmanager

from confluent_kafka.admin import AdminClient, ScramCredentialInfo, ScramMechanism, UserScramCredentialUpsertion

from support.broker import LocalKafka, launch

USER, PASSWORD = "ann", "correct-horse-9"
LOGIN = {"STREAMBMA_KAFKA_USERNAME": USER, "STREAMBMA_KAFKA_PASSWORD": PASSWORD}


def certificate(folder, name):
    """A self-signed certificate for 127.0.0.1, and its key."""
    files = folder / f"{name}.crt", folder / f"{name}.key"
    subject = ["-subj", f"/CN={name}", "-addext", "subjectAltName=IP:127.0.0.1"]
    command = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-days", "2", *subject]
    subprocess.run([*command, "-out", files[0], "-keyout", files[1]], check=True, capture_output=True)
    return files


@contextmanager
def secure_broker(folder):
    """Yields the broker, and a [kafka] table for each of SASL (less its mechanism) and client certificates."""
    (cert, key), (client_cert, client_key) = certificate(folder, "broker"), certificate(folder, "client")
    (folder / "broker.pem").write_text(key.read_text() + cert.read_text())
    ports = set()
    while len(ports) < 4:
        ports.add(launch.free_port())
    plain, sasl, mutual, controller = (f"{launch.HOST}:{port}" for port in ports)
    listeners, modules = f"PLAINTEXT://{plain},SASL_SSL://{sasl},SSL://{mutual}", "org.apache.kafka.common.security"
    users = f'user_{USER}="{PASSWORD}"'
    properties = {
        "listeners": f"{listeners},CONTROLLER://{controller}",
        "advertised.listeners": listeners,
        "controller.quorum.voters": f"1@{controller}",
        "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,SASL_SSL:SASL_SSL,SSL:SSL",
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": "broker.pem",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": client_cert.name,
        "listener.name.ssl.ssl.client.auth": "required",
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512",
        "listener.name.sasl_ssl.plain.sasl.jaas.config": f"{modules}.plain.PlainLoginModule required {users};",
        "listener.name.sasl_ssl.scram-sha-256.sasl.jaas.config": f"{modules}.scram.ScramLoginModule required;",
        "listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config": f"{modules}.scram.ScramLoginModule required;",
    }
    with LocalKafka(next(iter(ports)), folder, properties) as kafka:
        admin = AdminClient({"bootstrap.servers": plain})
        for mechanism in (ScramMechanism.SCRAM_SHA_256, ScramMechanism.SCRAM_SHA_512):
            user = UserScramCredentialUpsertion(USER, ScramCredentialInfo(mechanism, 4096), PASSWORD.encode())
            admin.alter_user_scram_credentials([user])[USER].result()
        del admin
        trust, identity = {"ca_file": str(cert)}, {"cert_file": str(client_cert), "key_file": str(client_key)}
        yield (
            kafka,
            {"brokers": sasl, "security_protocol": "SASL_SSL"} | trust,
            {"brokers": mutual, "security_protocol": "SSL"} | trust | identity,
        )
