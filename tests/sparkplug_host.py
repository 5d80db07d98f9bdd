"""A Sparkplug host on loopback. It prints each message as pysparkplug decodes it, and a line of input asks for a rebirth."""

import json
import sys

import paho.mqtt.client as mqtt
import pysparkplug as psp


def show(_client, _data, raw):
    message = psp.Message.from_mqtt_message(raw)
    payload = message.payload
    metrics = getattr(payload, "metrics", None) or [getattr(payload, "bd_seq_metric", None)]
    fields = {"topic": raw.topic, "qos": raw.qos, "retain": bool(raw.retain), "seq": getattr(payload, "seq", None)}
    fields["metrics"] = {metric.name: metric.value for metric in metrics if metric}
    fields["properties"] = {
        metric.name: dict(zip(metric.properties.keys, (one.string_value or one.int_value for one in metric.properties.values), strict=True))
        for metric in psp._protobuf.Payload.FromString(raw.payload).metrics
    }
    print(json.dumps(fields), flush=True)


client = mqtt.Client()
client.on_message = show
client.on_subscribe = lambda *_: print("{}", flush=True)
client.connect("127.0.0.1", int(sys.argv[1]))
client.subscribe("spBv1.0/#", 1)
client.loop_start()
for topic in sys.stdin:
    now = psp.get_current_timestamp()
    rebirth = psp.Metric(timestamp=now, name="Node Control/Rebirth", datatype=psp.DataType.BOOLEAN, value=True)
    client.publish(topic.strip(), psp.NCmd(timestamp=now, metrics=(rebirth,)).encode(include_dtypes=True))
