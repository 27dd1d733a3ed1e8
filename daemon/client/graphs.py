"""The methods of `Client` that make, list and drop graphs."""

from rankd.daemon.client.transport import Calls


class Graphs(Calls):
    pass
