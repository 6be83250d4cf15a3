# One path of a Firebase Realtime Database. No resume: each connection starts with a full `put`.
sources:
  firebase:
    type: sse
    url: https://${FIREBASE_DB}.firebaseio.com/messages.json
    query: {auth: "${FIREBASE_TOKEN}"}   # as ${file:…}, a renewed token revives the source
    trusted_hosts: ["*.firebaseio.com"]   # a 307 may lead to another of its servers
    frames:
      - {match: {$event: keep-alive}, action: ignore}
      - {match: {$event: [cancel, auth_revoked]}, action: fatal}
      - {key: "{path}"}

sinks:
  out: {type: stdout}
