"""Runs one mq-bridge route, given as JSON, with Redpanda Connect's connectors registered."""

import json
import sys

import mq_bridge
import mq_bridge_connect

if __name__ == "__main__":
    mq_bridge_connect.register()
    mq_bridge.Route.from_config(json.loads(sys.argv[1])).run()
