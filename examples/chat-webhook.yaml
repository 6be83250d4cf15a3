# Strong trading signals in a chat channel, one sentence each.
#
#   export QUANTCONOMY_KEY=... CHAT_WEBHOOK_URL=...
#   relay run -c examples/chat-webhook.yaml
#
# Slack, Mattermost and Google Chat read the field `text`. For Discord, call it `content`.

sources:
  signals:
    type: quantconomy
    api_key: ${QUANTCONOMY_KEY}
    min_strength: 80

sinks:
  chat:
    type: webhook
    url: ${CHAT_WEBHOOK_URL}
    where: {type: signal}
    body:
      text: >-
        {data.signalDirection} {data.signalType} signal of strength {data.signalStrength}
        for {key|no particular entity}.
    max_age: 15m    # after an outage, old signals are no news
