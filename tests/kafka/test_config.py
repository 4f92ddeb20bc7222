import pytest

from streambma import InputError
from streambma.config.pipeline import KafkaSpec, load_config
from streambma.kafka.clients import Publisher
from support.data import ROOT

CONFIG = """name = "crashes"
[kafka]
topics = ["crashes.observations"]
[model]
formula = "dead ~ âge + seatbelt"
family = "binomial"
[model.levels]
dead = ["alive", "dead"]
[window]
rows = 500
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_files_as_editors_save_them(tmp_path, encoding):
    (tmp_path / "c.toml").write_bytes(CONFIG.replace("\n", "\r\n").encode(encoding))
    assert load_config(tmp_path / "c.toml").model.formula == "dead ~ âge + seatbelt"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("topics", "topic", "unknown setting 'kafka.topic'; did you mean 'kafka.topics'"),
        ("[window]", "[alerts]", "did you mean 'window.rows'"),
        ("rows = 500", "rows = 0", "window.rows must be greater than or equal to 1; got 0"),
        ('name = "crashes"', "", "name is required"),
        ('name = "crashes"', 'name = "my feed"', "letters, digits"),
        ("rows = 500", "rows = ", "line 10"),
        ("rows = 500", "rows\xa0= 500", r"that line starts 'rows\\xa0='"),
        ("rows = 500", 'group_by = "seatbelt"', "take it out of the formula"),
        ("[kafka]", '[kafka]\nframing = "confluent"', "needs schema_registry"),
        ("[kafka]", '[kafka]\nschema_registry = "http://ann:pw@registry"', "^(?!.*ann:pw).*REGISTRY_PASSWORD"),
        ("[kafka]", '[kafka]\nsasl_mechanism = "PLAIN"', "go together"),
        ("[kafka]", '[kafka]\nca_file = "ca.pem"', "need a security_protocol"),
        ("âge + seatbelt", ".", "streambma init"),
        ('"alive", ', "", "needs two levels"),
        ("observations", "posteriors", "cannot be an input topic"),
        ("[kafka]", '[kafka]\nbrokers = "localhost"', "host:port"),
        ("[kafka]", '[kafka]\nformat = "arrow"\nschema_file = "a"', 'schema_file does not go with format = "arrow"'),
        ("[kafka]", '[kafka]\nformat = "json"\nframing = "single-object"', "does not go with"),
        ("[kafka]", '[kafka]\nmessage_type = "a.B"', 'message_type does not go with format = "avro"'),
        ("[kafka]", '[kafka]\nother_schema_files = ["a"]', 'needs framing = "single-object"'),
        ("[kafka]", '[kafka]\nformat = "protobuf"', "descriptor_set_out"),
        ("[kafka]", '[kafka]\nenvelope = "connect"', 'needs format = "json"'),
        ("[kafka]", '[kafka]\nsecurity_protocol = "SASL_SSL"\nsasl_mechanism = "OAUTHBEARER"', "oauth_token_url"),
        ("[kafka]", '[kafka]\noauth_token_url = "https://ann:pw@idp"', "^(?!.*ann:pw).*KAFKA_PASSWORD"),
        ("[kafka]", '[kafka]\ncompression = "brotli"', "kafka.compression must be"),
        ("[model]", "[kafka.client]\nacks = 1\n[model]", "acks cannot be set here: .* count each row once"),
        ("[model]", "[kafka.client]\ntopic.request.required.acks = 1\n[model]", "required.acks cannot be set"),
        ("[model]", '[kafka.client]\n"enable.idempotence" = false\n[model]', "enable.idempotence cannot be set"),
        ("[model]", '[kafka.client]\nisolation.level = "read_uncommitted"\n[model]', "isolation.level cannot"),
        ("[model]", "[kafka.client]\nenable.auto.commit = true\n[model]", "enable.auto.commit cannot"),
        ("[model]", '[kafka.client]\ncompression.type = "gzip"\n[model]', "set kafka.compression"),
        ("[model]", '[kafka.client]\nsasl.password = "s3cret"\n[model]', "^(?!.*s3cret).*sasl.password cannot"),
        ("[model]", '[kafka.client]\nfetch.max.bytes = "many"\n[model]', "fetch.max.bytes takes a number"),
    ],
)
def test_mistakes_name_the_key(tmp_path, old, new, message):
    (tmp_path / "c.toml").write_text(CONFIG.replace(old, new))
    with pytest.raises(InputError, match=message):
        load_config(tmp_path / "c.toml")


def test_the_flag_comes_before_the_environment_and_that_before_the_file(tmp_path, monkeypatch):
    (path := tmp_path / "c.toml").write_text(CONFIG.replace("[kafka]", '[kafka]\nbrokers = "file:1"'))
    monkeypatch.setenv("STREAMBMA_BROKERS", "")
    assert load_config(path).kafka.brokers == "file:1"
    monkeypatch.setenv("STREAMBMA_BROKERS", "a:1, b:2")
    assert [load_config(path, flag).kafka.brokers for flag in (None, "flag:3")] == ["a:1,b:2", "flag:3"]
    monkeypatch.setenv("STREAMBMA_BROKERS", "a")
    with pytest.raises(InputError, match=r"STREAMBMA_BROKERS: .*host:port"):
        load_config(path)


def test_a_client_setting_that_does_not_exist_is_named():
    with pytest.raises(InputError, match=r"lingers\.ms.*kafka\.client"):
        Publisher(KafkaSpec(topics=["t"], brokers="127.0.0.1:1", client={"lingers": {"ms": 5}}))


def test_the_compose_stack_reads_the_demos_columns():
    compose, demo = (load_config(ROOT / path / "crashes.toml") for path in ("infra/compose", "pipeline/streambma/data"))
    assert set(compose.columns) >= set(demo.model.coding().columns)
