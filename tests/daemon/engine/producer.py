"""Run as a program, this sends an endless stream of increments, from where its last run was cut off."""

import os
import sys
import time
from itertools import count

from rankd.daemon.client import Client, UnavailableError


def event_at(position):
    mixed = position * 0x9E3779B97F4A7C15 >> 40
    source, target = (f"{number % 24:060}" for number in (mixed, mixed >> 8))  # Long names fill the log soon.
    return {"source": source, "target": target, "weight": (0.1, 1.0, 0.7, -0.3, 2.5)[(mixed >> 16) % 5]}


def open_feed(client):
    while True:
        try:
            return client.ingest(producer="counts")
        except UnavailableError:
            time.sleep(0.05)


if __name__ == "__main__":
    report = os.open(sys.argv[2], os.O_WRONLY | os.O_APPEND)
    with Client(sys.argv[1]) as client, open_feed(client) as feed:
        for position in count(acknowledged := feed.position):
            feed.increment(*event_at(position).values())
            if position % 100 == 0:
                if feed.position > acknowledged:
                    os.write(report, b"%d\n" % (acknowledged := feed.position))
                time.sleep(0.005)
