import pytest

from relay.testing.contract import SinkContract
from tests.support.mqtt import Subscriber, make_sink


class TestMqtt(SinkContract):
    immediate = False
    verbatim = True

    @pytest.fixture(autouse=True, params=["5/0", "5/1", "5/2", "3.1.1/0", "3.1.1/1", "3.1.1/2"])
    def destination(self, request, mosquitto, started):
        self.version, self.qos = request.param.split("/")
        self.broker = mosquitto()
        self.subscribe = lambda: started(Subscriber(self.broker.port, qos=0))
        self.subscriber = self.subscribe()

    # It takes a second, and what differs is only whether messages or pings are acknowledged.
    @pytest.mark.parametrize("destination", ["5/0", "5/1"], indirect=True)
    def test_a_frozen_destination_acknowledges_nothing_and_traps_nobody(self):
        super().test_a_frozen_destination_acknowledges_nothing_and_traps_nobody()

    def make_sink(self):
        return make_sink(self.broker.url, version=self.version, qos=self.qos)

    def received(self):
        return self.subscriber.payloads

    def break_destination(self):
        self.subscriber.close()
        self.broker.kill()

    def restore_destination(self):
        self.broker.start()
        self.subscriber = self.subscribe()

    def freeze_destination(self):
        self.broker.freeze()

    def thaw_destination(self):
        self.broker.thaw()
