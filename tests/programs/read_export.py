"""Reads an export with its format's own library, and prints a summary."""

import base64
import json
import sys
from pathlib import Path


def perfetto(path):
    from perfetto.protos.perfetto.trace.perfetto_trace_pb2 import Trace, TrackEvent

    packets = Trace.FromString(Path(path).read_bytes()).packet
    tracks = {packet.track_descriptor.uuid for packet in packets}
    events = [p.track_event for p in packets if p.HasField("track_event")]
    assert all(event.track_uuid in tracks for event in events)
    kinds = [event.type for event in events]
    return {
        "begins": kinds.count(TrackEvent.TYPE_SLICE_BEGIN),
        "ends": kinds.count(TrackEvent.TYPE_SLICE_END),
        "instants": kinds.count(TrackEvent.TYPE_INSTANT),
    }


def with_base64_ids(fields):
    """OTLP has its ids in hex, where protobuf's JSON has base64."""
    for name in fields.keys() & {"traceId", "spanId", "parentSpanId"}:
        fields[name] = base64.b64encode(bytes.fromhex(fields[name])).decode()
    return fields


def otlp(path):
    from google.protobuf.json_format import ParseDict
    from opentelemetry.proto.trace.v1.trace_pb2 import TracesData

    text, spans = Path(path).read_text(), []
    for line in text.splitlines():
        data = ParseDict(json.loads(line, object_hook=with_base64_ids), TracesData())
        for resource in data.resource_spans:
            spans += [span for scope in resource.scope_spans for span in scope.spans]
    assert len({span.span_id for span in spans}) == len(spans)
    assert all((len(s.trace_id), len(s.span_id)) == (16, 8) for s in spans)
    assert all(0 < s.start_time_unix_nano <= s.end_time_unix_nano for s in spans)
    found = [{a.key: a.value.string_value for a in s.attributes} for s in spans]
    statements = [each for each in found if "db.query.text" in each]
    return {
        "statements": len(statements),
        "failed": sum("error.type" in each for each in statements),
        "systems": sorted({each["db.system.name"] for each in statements}),
        "has_literals": "alert" in text,
    }


def duckdb(query):
    import duckdb

    result = duckdb.sql(query)
    return [dict(zip(result.columns, row, strict=True)) for row in result.fetchall()]


print(json.dumps(globals()[sys.argv[1]](sys.argv[2])))
