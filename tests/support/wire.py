"""Build and decode input messages without a broker."""

import io
import random
import subprocess
import sys

import fastavro
from google.protobuf import descriptor_pb2, message_factory

from streambma.codecs import codec_for
from streambma.config.pipeline import KafkaSpec
from support.stages import Stages


def record(name, **fields):
    return {"type": "record", "name": name, "fields": [{"name": key, "type": kind} for key, kind in fields.items()]}


def plain(schema, value):
    buffer = io.BytesIO()
    fastavro.schemaless_writer(buffer, schema, value)
    return buffer.getvalue()


def framed(schema_id, body):
    return b"\0" + schema_id.to_bytes(4) + body


def codec(labels=None, topic="t", **settings):
    return codec_for(KafkaSpec(topics=[topic], **settings), labels=labels)


def decode_columns(reader, messages, names):
    (block,) = reader.decode(messages, names)
    columns, faults = block.columns, block.faults
    return {name: each if isinstance(each, list) else each.to_pylist() for name, each in columns.items()}, faults


def decode_row(reader, message, names):
    """The message's row, or why it has none."""
    columns, faults = decode_columns(reader, [message], list(names))
    return faults[0] if faults else {name: column[0] for name, column in columns.items()}


def compile_proto(folder, **sources):
    """Returns the descriptor set of the last source, with its imports, and a class for each message's full name."""
    for name, text in sources.items():
        (folder / f"{name}.proto").write_text(text)
    flags = ["-I.", "--include_imports", f"--descriptor_set_out={name}.desc", f"{name}.proto"]
    subprocess.run([sys.executable, "-m", "grpc_tools.protoc", *flags], cwd=folder, check=True)
    path = folder / f"{name}.desc"
    return path, message_factory.GetMessages(descriptor_pb2.FileDescriptorSet.FromString(path.read_bytes()).file)


def assert_survives_mutation(sound, formula, kafka, count=5000):
    """Each damaged message ends up as a row that is used or one that is rejected, and there are some of both."""
    draw, messages = random.Random(0), []
    for _ in range(count):
        message = bytearray(draw.choice(sound))
        for _ in range(draw.choice([1, 1, 3])):
            at, start = draw.randrange(len(message) + 1), draw.randrange(len(message) + 1)
            filler = draw.choice([draw.randbytes(1), draw.randbytes(4), b"", message[start : start + 20], b"\xff" * 9])
            message[at : at + draw.choice([0, 1, 1, len(filler), 999])] = filler
        messages.append(bytes(message))
    update = Stages({"formula": formula}, kafka, window={"rows": 2 * count}).feed(messages).pause()
    assert update["n"] + update["rejected"] == count
    assert min(update["n"], update["rejected"]) > count / 100
