import pytest

from relay.testing.contract import SinkContract
from tests.support.mqtt import Subscriber, make_sink


class TestMqtt(SinkContract):
    immediate = False
    verbatim = True

    @pytest.fixture(
        autouse=True,
        params=[(version, qos) for version in ("5", "3.1.1") for qos in (0, 1, 2)],
        ids=lambda param: "v{}-qos{}".format(*param),
    )
    def destination(self, request, mosquitto, started):
        self.version, self.qos = request.param
        self.broker = mosquitto()
        self.subscribe = lambda: started(Subscriber(self.broker.port, qos=0))
        self.subscriber = self.subscribe()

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
