"""A local broker that takes SASL over TLS, and TLS with client certificates, beside its plain listener.

It checks ACLs for all who come with a token. Like a managed service, it has a policy on new topics.
"""

import base64
import json
import subprocess
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl

from confluent_kafka.admin import AdminClient, ScramCredentialInfo, ScramMechanism, UserScramCredentialUpsertion

from support.broker import LocalKafka, launch

USER, PASSWORD = "ann", "correct-horse-9"
SCOPE = "kafka"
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
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER",
        # Kafka's own validator for tests, which checks a token's scope and expiry but no signature.
        "listener.name.sasl_ssl.oauthbearer.sasl.jaas.config": (
            f'{modules}.oauthbearer.OAuthBearerLoginModule required unsecuredLoginStringClaim_sub="broker" '
            f'unsecuredValidatorRequiredScope="{SCOPE}";'
        ),
        # A connection ends when its token expires.
        "listener.name.sasl_ssl.oauthbearer.connections.max.reauth.ms": 3_600_000,
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": f"User:ANONYMOUS;User:{USER};User:CN=client",
        "create.topic.policy.class.name": "ManagedPolicy",
        "listener.name.sasl_ssl.plain.sasl.jaas.config": f"{modules}.plain.PlainLoginModule required {users};",
        "listener.name.sasl_ssl.scram-sha-256.sasl.jaas.config": f"{modules}.scram.ScramLoginModule required;",
        "listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config": f"{modules}.scram.ScramLoginModule required;",
    }
    kafka = LocalKafka(next(iter(ports)), folder, properties)
    policy = Path(__file__).with_name("ManagedPolicy.java")
    compiler = ["java", "-m", "jdk.compiler/com.sun.tools.javac.Main", "-proc:none"]
    (clients,) = Path(kafka.classpath).parent.glob("kafka-clients-*")
    subprocess.run([*compiler, "-cp", clients, "-d", folder, policy], check=True)
    kafka.plugins = folder
    with kafka:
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


class _TokenHandler(BaseHTTPRequestHandler):
    def do_POST(self):
        form = dict(parse_qsl(self.rfile.read(int(self.headers["Content-Length"])).decode()))
        client, _, secret = base64.b64decode(self.headers["Authorization"].split()[1]).decode().partition(":")
        status, body = 401, {"error": "invalid_client"}
        if (secret, form["grant_type"]) == (PASSWORD, "client_credentials"):
            now, life = time.time(), self.server.life
            claims = {"sub": client, "scope": form.get("scope", "none"), "iat": now - 1, "exp": now + life}
            parts = (base64.urlsafe_b64encode(json.dumps(part).encode()).decode() for part in ({"alg": "none"}, claims))
            self.server.tokens.append("".join(part.rstrip("=") + "." for part in parts))
            status, body = 200, {"access_token": self.server.tokens[-1], "token_type": "Bearer", "expires_in": life}
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def log_message(self, *_):
        pass


@contextmanager
def token_service(life=600):
    """Gives a token to any client id that comes with PASSWORD. `settings` are its keys for [kafka]."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _TokenHandler) as server:
        server.life, server.tokens = life, []
        url = f"http://127.0.0.1:{server.server_port}/token"
        server.settings = {"sasl_mechanism": "OAUTHBEARER", "oauth_token_url": url, "oauth_scope": SCOPE}
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()
