"""A Sparkplug edge node on loopback whose one metric changes once, and then stays."""

import sys
import time

import pysparkplug as psp


def metric(value: int) -> psp.Metric:
    return psp.Metric(timestamp=psp.get_current_timestamp(), name="A", datatype=psp.DataType.INT32, value=value)


node = psp.EdgeNode("g", "n", [metric(5)])
node.connect("127.0.0.1", port=int(sys.argv[1]))
time.sleep(1)
node.update([metric(-7)])
time.sleep(600)
