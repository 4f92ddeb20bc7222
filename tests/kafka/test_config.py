import pytest

from streambma import InputError
from streambma.kafka.config import load_config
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
        ("rows = 500", 'time_column = "t"', "need seconds"),
        ("rows = 500", 'group_by = "seatbelt"', "take it out of the formula"),
        ("[kafka]", '[kafka]\nframing = "confluent"', "needs schema_registry"),
        ("[kafka]", '[kafka]\nschema_registry = "http://ann:pw@registry"', "^(?!.*ann:pw).*REGISTRY_PASSWORD"),
        ("[kafka]", '[kafka]\nsasl_mechanism = "PLAIN"', "go together"),
        ("[kafka]", '[kafka]\nca_file = "ca.pem"', "need a security_protocol"),
        ("âge + seatbelt", ".", "streambma init"),
        ('"alive", ', "", "needs two levels"),
        ("observations", "posteriors", "cannot be an input topic"),
        ("[kafka]", '[kafka]\nbrokers = "localhost"', "host:port"),
    ],
)
def test_mistakes_name_the_key(tmp_path, old, new, message):
    (tmp_path / "c.toml").write_text(CONFIG.replace(old, new))
    with pytest.raises(InputError, match=message):
        load_config(tmp_path / "c.toml")


def test_the_compose_stack_runs_the_demos_model():
    compose, demo = (load_config(ROOT / path / "crashes.toml") for path in ("infra/compose", "pipeline/streambma/data"))
    assert compose.model.conflict(demo.model) is None
